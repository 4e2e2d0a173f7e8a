"""The ledger against a model of a meter whose bucket every modification refills."""

import random

import pytest
from pytest import approx

from fairmeter.controller._rules._tables import Meter, MeterUse
from fairmeter.controller._status import MeterCount
from fairmeter.controller._switches._ledger import MeterLedger

KEY, TICK = (1, 40000), 0.005


def nominal(rate, burst):
    return Meter(KEY, rate, round(rate * burst))


def simulate(rates, burst, offer, seconds=12, ledgered=True, queued=()):
    """Set the next rate five times a second. Returns what passed and was allowed after 2 s, and the end state."""
    ledger, rates = MeterLedger(), iter(rates)
    wanted = actual = nominal(next(rates), burst)
    ledger.assign({KEY: MeterUse("f", 36)}, set(queued))
    ledger.record_setting(wanted, actual, 0.0)
    bucket, count, passed, allowed = actual.burst, MeterCount(), 0.0, 0.0
    for tick in range(1, round(seconds / TICK) + 1):
        bucket = min(bucket + actual.rate * TICK, actual.burst)
        through = min(bucket, offer * TICK)
        bucket -= through
        count = count.plus(MeterCount(round(offer * TICK * 125), round((offer * TICK - through) * 125), 0))
        if tick * TICK > 2:
            passed, allowed = passed + through, allowed + wanted.rate * TICK
        if tick % 20 == 0:
            ledger.record_reading(KEY, count, tick * TICK)
            wanted = nominal(next(rates, wanted.rate), burst) if tick % 40 == 0 else wanted
            setting = ledger.choose_setting(wanted) if ledgered else wanted
            ledger.record_setting(wanted, setting, tick * TICK)
            if setting:
                actual, bucket, count = setting, setting.burst, MeterCount()
            assert actual.rate <= wanted.rate
    return passed, allowed, ledger, actual


def wandering(level):
    rng = random.Random(level)
    return [round(level * rng.uniform(0.5, 1.5)) for _ in range(100)]


@pytest.mark.parametrize("burst", [0.1, 1.0])
@pytest.mark.parametrize("level", [1000, 10_000])
@pytest.mark.parametrize("queued", [[], ["f"]])
def test_a_flood_averages_its_allocation_under_constant_updates(level, burst, queued):
    passed, allowed, ledger, _ = simulate(wandering(level), burst, offer=40_000, queued=queued)
    assert passed == approx(allowed, rel=0.01)
    assert ledger.totals["f"].offered_bytes == 40_000 * 12 * 125


def test_without_the_ledger_it_would_not():
    passed, allowed, _, _ = simulate(wandering(10_000), 1.0, offer=40_000, ledgered=False)
    assert passed > 3 * allowed


def test_a_meter_returns_to_its_rate_once_updates_end():
    passed, allowed, _, actual = simulate([5000, 6000, 4000, 7000, 5000], 0.1, offer=20_000)
    assert actual.rate == 5000
    assert passed == approx(allowed, rel=0.001)


def test_a_late_update_takes_back_an_old_excess_only_if_no_queue_dropped_it():
    rates = [5000, 5001, 5002, *[5003] * 12, 5004]
    passed, allowed, _, _ = simulate(rates, 0.1, offer=20_000)
    assert passed < allowed - 130  # a little over one small burst
    passed, allowed, _, _ = simulate(rates, 0.1, offer=20_000, queued=["f"])
    assert allowed <= passed <= allowed + 130


def test_a_sender_within_its_allocation_keeps_its_whole_burst():
    _, _, ledger, actual = simulate(wandering(10_000), 1.0, offer=4000)
    assert actual.burst == actual.rate
    assert ledger.totals["f"].dropped_bytes == 0
    assert not ledger.adjusted()
