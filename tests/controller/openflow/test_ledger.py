"""The ledger against a model of a meter whose bucket every modification refills."""

import random

import pytest
from pytest import approx

from fairmeter.controller._openflow._ledger import MeterLedger
from fairmeter.controller._rules._compile import BYTES_PER_KBIT
from fairmeter.controller._rules._tables import Meter, MeterUse
from fairmeter.controller._status import MeterCount

KEY = (1, 40000)
TICK = 0.005  # seconds
TICKS_PER_READING = 20
TICKS_PER_UPDATE = 40
WARM_UP = 2  # seconds


def nominal(rate, burst):
    return Meter(KEY, rate, round(rate * burst))


def simulate(rates, burst, offer, seconds=12, use_ledger=True, queued=()):
    """Offer a meter `offer` kbit/s, and give it the next of `rates` five times a second, with `burst` seconds of it.

    Returns the kbit that passed and that were allowed after the warm-up, the ledger, and the meter's last setting.
    """
    rates = iter(rates)
    wanted = actual = nominal(next(rates), burst)
    ledger = MeterLedger()
    ledger.assign({KEY: MeterUse("f", min_burst=36)}, set(queued))
    ledger.record_setting(wanted, actual, 0.0)
    bucket = actual.burst
    count = MeterCount()
    passed = allowed = 0.0
    offered = offer * TICK
    for tick in range(1, round(seconds / TICK) + 1):
        now = tick * TICK
        bucket = min(bucket + actual.rate * TICK, actual.burst)
        sent = min(bucket, offered)
        bucket -= sent
        count = count.plus(MeterCount(round(offered * BYTES_PER_KBIT), round((offered - sent) * BYTES_PER_KBIT)))
        if now > WARM_UP:
            passed += sent
            allowed += wanted.rate * TICK
        if tick % TICKS_PER_READING:
            continue
        ledger.record_reading(KEY, count, now)
        if tick % TICKS_PER_UPDATE == 0:
            wanted = nominal(next(rates, wanted.rate), burst)
        setting = ledger.choose_setting(wanted) if use_ledger else wanted
        ledger.record_setting(wanted, setting, now)
        if setting:
            actual = setting
            bucket = setting.burst
            count = MeterCount()
        assert actual.rate <= wanted.rate
    return passed, allowed, ledger, actual


def random_rates(level):
    rng = random.Random(level)
    return [round(level * rng.uniform(0.5, 1.5)) for _ in range(100)]


@pytest.mark.parametrize("burst", [0.1, 1.0])
@pytest.mark.parametrize("level", [1000, 10_000])
@pytest.mark.parametrize("queued", [[], ["f"]])
def test_a_flood_averages_its_allocation_under_constant_updates(level, burst, queued):
    passed, allowed, ledger, _ = simulate(random_rates(level), burst, offer=40_000, queued=queued)
    assert passed == approx(allowed, rel=0.01)
    assert ledger.totals["f"].offered_bytes == 40_000 * 12 * BYTES_PER_KBIT


def test_without_the_ledger_it_would_not():
    passed, allowed, _, _ = simulate(random_rates(10_000), 1.0, offer=40_000, use_ledger=False)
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
    _, _, ledger, actual = simulate(random_rates(10_000), 1.0, offer=4000)
    assert actual.burst == actual.rate
    assert ledger.totals["f"].dropped_bytes == 0
    assert not ledger.adjusted()
