"""Each subflow that has a queue has a label to itself, and keeps it."""

from dataclasses import replace

from support import one_link
from table_model import Switches, fabric_of

from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._rules._labels import Labels
from fairmeter.controller._rules._tables import LABEL, Tables, block_of, flow_id

SCENARIO = one_link({}, {}, {}, {})
FABRIC = fabric_of(SCENARIO.network)
PORTS = {flow.name: port for port, flow in enumerate(SCENARIO.flows, 1)}
SELECTORS = {name: Selector(protocol="udp", dst_port=(port, 0xFFFF)) for name, port in PORTS.items()}


def enforce(switches, mode, *names):
    """Update the switches to some of the flows, and return the label of each."""
    scenario = replace(SCENARIO, flows=[flow for flow in SCENARIO.flows if flow.name in names])
    wanted, _ = compile_tables(scenario.allocate(), FABRIC, SELECTORS, switches.tables, mode)
    switches.update_to(wanted)
    assert all(switches.send("a", "b", udp_dst=PORTS[name])[0] == "delivered" for name in names)
    return {name: wanted.by_flow[flow_id(name)][0].label for name in names}


def test_flows_that_shared_a_label_leave_it_to_the_first_and_keep_their_meters():
    switches = Switches(FABRIC)
    (shared,) = set(enforce(switches, "meter", "f1", "f2", "f3").values())
    meters = [switches.send("a", "b", udp_dst=port)[1] for port in PORTS.values()]
    labels = enforce(switches, "queue", "f1", "f2", "f3")
    assert labels["f1"] == shared and len(set(labels.values())) == 3
    assert [switches.send("a", "b", udp_dst=port)[1] for port in PORTS.values()] == meters


def test_a_flow_keeps_its_label_and_a_newcomer_takes_none_that_is_still_written():
    switches = Switches(FABRIC)
    before = enforce(switches, "queue", "f2", "f3")
    after = enforce(switches, "queue", "f1", "f3")
    assert after["f3"] == before["f3"] and after["f1"] not in before.values()


def test_later_switches_need_one_rule_for_all_the_labels_of_a_path():
    switches = Switches(FABRIC)
    enforce(switches, "queue", *PORTS)
    assert sum(rule.kind == LABEL for rule in switches.tables.rules.values()) == 1


def test_paths_whose_hashes_are_neighbours_get_labels_from_different_blocks():
    labels = Labels(Tables())
    given = [(labels.own(LABEL | path_hash, []), path_hash) for _ in range(300) for path_hash in (0xFFFE, 0xFFFF, 0)]
    assert len(dict(given)) == len(given)
    blocks = {(block_of(label), path_hash) for label, path_hash in given}
    assert len(dict(blocks)) == len(blocks)


def test_no_label_looks_like_a_vlan_tag():
    labels = Labels(Tables())
    assert labels.shared(LABEL | 0x8100_0001) == "fa:1e:01:00:00:01"
    assert labels.shared(LABEL | 0x88A8_0001) == "fa:1e:08:a8:00:01"
