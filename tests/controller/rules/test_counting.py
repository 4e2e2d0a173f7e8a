"""Counters at flows' last switches come and go, and change no packet's path."""

from support import one_link
from table_model import Switches, fabric_of

from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._counting import add_counters
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._rules._tables import flow_id

SCENARIO = one_link({}, {})
FABRIC = fabric_of(SCENARIO.network)
SELECTORS = {"f2": Selector(protocol="udp", dst_port=(2, 0xFFFF))}  # which takes some of the packets of f1


def enforce(switches, *counted):
    installed = switches.tables
    wanted, _ = compile_tables(SCENARIO.allocate(), FABRIC, SELECTORS, installed)
    wanted, counters = add_counters(wanted, installed, SCENARIO.flows, set(counted), FABRIC, frozen=set())
    return counters, switches.update_to(wanted)


def test_a_flow_and_the_narrower_one_that_shares_its_label_each_meet_their_own_counter():
    switches = Switches(FABRIC)
    enforce(switches)
    uncounted = switches.tables
    _, _, exits = switches.send("a", "b")
    counters, _ = enforce(switches, "f1")
    for port, name in enumerate(["f1", "f2"], 1):
        assert switches.send("a", "b", udp_dst=port) == ("delivered", counters[flow_id(name)], exits)
    assert enforce(switches, "f1") == (counters, [])
    enforce(switches)
    assert switches.tables == uncounted
