"""What compiled tables do to packets, on a model of the switches."""

from table_model import Switches, fabric_of

from fairmeter import Flow, Link, Network, allocate
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Selector

RING = Network([Link(a, b, 10) for a, b in ("ab", "bc", "cd", "da")])
FABRIC = fabric_of(RING)


def install(switches, flows, policy="maxmin", selectors=None):
    """Enforce an allocation of the flows. Returns the action and the kind of entry of each change."""
    wanted, _ = compile_tables(allocate(RING, flows, policy), FABRIC, selectors or {}, switches.tables)
    changes = switches.update_to(wanted, FABRIC.limits(RING))
    assert switches.tables == wanted
    return [(change.action, type(change.entry).__name__) for change in changes]


def test_a_flow_is_metered_at_its_ingress_and_follows_its_path():
    switches = Switches(FABRIC)
    install(switches, [Flow("f", "a", "b", demand=4, path="adcb")])
    fate, meter, exits = switches.send("a", "b")
    assert (fate, meter[0], switches.meters[meter].rate) == ("delivered", FABRIC.dpids["a"], 4000)
    assert [FABRIC.names[dpid] for dpid, _ in exits] == list("adcb")


def test_other_traffic_reaches_every_host_unmetered():
    switches = Switches(FABRIC)
    install(switches, [Flow("f", "a", "b")], selectors={"f": Selector(protocol="tcp")})
    assert {switches.send(a, b)[:2] for a in "abcd" for b in "abcd" if a != b} == {("delivered", None)}


def test_zero_drops_and_none_has_no_meters():
    switches = Switches(FABRIC)
    install(switches, [Flow("f", "a", "c", demand=0)])
    assert switches.send("a", "c")[0] == "dropped"
    install(switches, [Flow("f", "a", "c")], "none")
    assert switches.send("a", "c")[:2] == ("delivered", None)
    assert not switches.meters


def test_a_host_cannot_borrow_a_label():
    switches = Switches(FABRIC)
    install(switches, [Flow("f", "a", "c", path="abc")])
    (label,) = switches.tables.by_label
    assert switches.send("b", "c", eth_src=label)[0] == "dropped"


def test_a_change_sends_only_the_messages_that_it_needs():
    switches = Switches(FABRIC)
    others = [Flow("g", "b", "d", demand=1), Flow("h", "d", "a", demand=1)]
    install(switches, [Flow("f", "a", "c", demand=2, path="abc"), *others])
    assert install(switches, [Flow("f", "a", "c", demand=2, path="abc"), *others]) == []
    assert install(switches, [*others, Flow("f", "a", "c", demand=3, path="abc")]) == [("modify", "Meter")]
    moved = install(switches, [Flow("f", "a", "c", demand=3, path="adc"), *others])
    assert moved == [("add", "Rule")] * 3 + [("delete", "Rule")] * 2
    assert install(switches, others) == [
        ("delete", "Rule"),
        ("delete", "Meter"),
        ("delete", "Rule"),
        ("delete", "Rule"),
    ]
