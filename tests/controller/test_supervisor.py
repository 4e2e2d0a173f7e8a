"""The supervisor, with an engine in a thread on fake switches."""

from contextlib import closing

import pytest
from fake_switches import FakeSwitches
from support import triangle, wait_for
from table_model import fabric_of

from fairmeter._errors import RunError
from fairmeter.controller._intent import Intent
from fairmeter.controller._supervisor import Supervisor

FABRIC = fabric_of(triangle().network)
TIMEOUT = 30


def intent_for(demand):
    return Intent(triangle({"demand": demand}), FABRIC)


@pytest.fixture
def switches():
    return FakeSwitches(FABRIC)


@pytest.fixture
def supervisor(switches):
    with closing(Supervisor(switches.launch)) as supervisor:
        supervisor.submit(intent_for(2))
        supervisor.wait(TIMEOUT)
        yield supervisor


def test_the_last_of_many_intents_wins(switches, supervisor):
    for demand in (1, 3, 4):
        supervisor.submit(intent_for(demand), wait=False)
    assert supervisor.wait(TIMEOUT).rates == {"f1": 4}
    assert switches.rate("a", "b") == 4


def test_the_first_intent_is_sent_though_nobody_waits_for_it(switches):
    with closing(Supervisor(switches.launch)) as supervisor:
        wait_for(lambda: supervisor.engine.heartbeat() is not None)
        supervisor.submit(intent_for(3), wait=False)
        assert supervisor.wait(TIMEOUT).rates == {"f1": 3}


def test_an_event_at_a_switch_reaches_the_listener_and_whoever_waits(switches, supervisor):
    statuses = []
    supervisor.on_status = statuses.append
    switches.set_link("a", "b", up=False)
    status = supervisor.wait(TIMEOUT, lambda status: status.links_down)
    assert status.links_down == (0,)
    assert status in statuses


def test_verify_returns_once_drift_is_repaired_and_logged(switches, supervisor, caplog):
    switches.wipe("a")
    supervisor.verify(TIMEOUT)
    assert (supervisor.drifts, supervisor.status.drift, switches.rate("a", "b")) == (1, (), 2)
    assert caplog.text.count("deleted by someone else") == 1


def test_withdraw_empties_the_switches(switches, supervisor):
    supervisor.withdraw()
    assert not switches.model.tables.rules
    assert not switches.model.meters


def test_a_dead_engine_is_an_error(switches, supervisor):
    switches.crash()
    with pytest.raises(RunError, match="ended unexpectedly"):
        supervisor.wait(TIMEOUT, lambda status: False)
    assert switches.rate("a", "b") == 2


def test_a_revived_engine_reports_what_a_disconnected_switch_still_enforces(switches):
    with closing(Supervisor(switches.launch, restart=True)) as supervisor:
        supervisor.submit(intent_for(2))
        supervisor.wait(TIMEOUT)
        switches.disconnect("a")
        switches.crash()
        supervisor.submit(intent_for(3))
        wait_for(lambda: supervisor.restarts)
        status = supervisor.wait(TIMEOUT)
        assert (status.pending, status.rates) == (("f1",), {"f1": 2})
        switches.connect("a")
        assert supervisor.wait(TIMEOUT, lambda status: not status.pending).rates == {"f1": 3}
        assert switches.rate("a", "b") == 3
