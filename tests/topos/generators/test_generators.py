from pathlib import Path

import networkx as nx
import pytest

from fairmeter import InputError
from fairmeter.topos import barabasi_albert, load_scenario, scenario_from_dict
from fairmeter.topos._generators import GENERATORS

ROOT = Path(__file__).parents[3]
PAPERS = ["five-to-one", "three-users", "three-users-pinned", "gma-example", "gma-example-raised", "token-ring"]


def graph_of(source):
    network = load_scenario(source).network
    return nx.MultiGraph([(link.src, link.dst) for link in network.links] + [(h.name, h.switch) for h in network.hosts])


def with_flows(source, flows):
    return scenario_from_dict({"topology": {"source": source}, "flows": flows})


@pytest.mark.parametrize("name", GENERATORS)
def test_every_generator_is_a_scenario_and_a_source(name):
    scenario = load_scenario(name)
    assert scenario.allocate().rates.min() > 0
    assert scenario_from_dict({"topology": {"source": name}}) == scenario
    assert scenario_from_dict(scenario.to_dict()) == scenario
    assert f"`{name}" in (ROOT / "docs/generators.md").read_text()


@pytest.mark.parametrize(
    ("source", "switches", "links", "hosts", "flows"),
    [
        ("dumbbell,4", 2, 1, 8, 4),
        ("parking-lot,4", 5, 4, 10, 5),
        ("ring,6", 6, 6, 6, 30),
        ("Ring, 3, hosts=0", 3, 3, 0, 6),
        ("fattree,4", 20, 32, 16, 240),
        ("leafspine,3,2,4", 5, 6, 12, 132),
        ("lambda,5,2", 1, 0, 7, 10),
        ("ba,10,2,seed=3", 10, 16, 0, 90),
    ],
)
def test_sizes(source, switches, links, hosts, flows):
    scenario = load_scenario(source)
    network = scenario.network
    assert list(map(len, (network.switches, network.links, network.hosts))) == [switches, links, hosts]
    assert len(scenario.flows) == flows


@pytest.mark.parametrize("k", [2, 4, 6])
def test_a_fat_tree_has_k_ports_a_switch_and_a_path_through_each_core(k):
    graph = graph_of(f"fattree,{k}")
    assert {degree for node, degree in graph.degree if not node.startswith("h")} == {k}
    paths = list(nx.all_shortest_paths(graph, "h1", f"h{k**3 // 4}"))
    assert sorted(path[3] for path in paths) == [f"core{n + 1}" for n in range(k * k // 4)]


@pytest.mark.parametrize(
    ("source", "rates"),
    [
        ("dumbbell,4,capacity=8", [2] * 4),
        ("dumbbell,2,bw=8,access=500k", [0.5] * 2),
        ("parkinglot,3,capacity=6", [3] * 4),
        ("lambda,4,1,capacity=2", [0.5] * 4),
    ],
)
def test_rates(source, rates):
    scenario = load_scenario(source)
    assert scenario.allocate().rates.tolist() == pytest.approx(rates)
    assert not scenario.warnings


def test_the_scenarios_capacity_reaches_links_and_hosts():
    network = scenario_from_dict({"topology": {"source": "ring,3,delay=2ms", "capacity": 7}}).network
    assert set(network.capacities) == {7} and {link.delay for link in network.links} == {0.002}


def test_barabasi_albert_by_name_is_the_librarys():
    assert load_scenario("barabasi-albert,12,3,5").network == barabasi_albert(12, 3, 5)


def test_the_table_takes_numbers_as_mininet_passes_them():
    assert [edge.capacity for edge in GENERATORS["ring"](3, capacity=2.5).edges] == [2.5] * 3


@pytest.mark.parametrize("name", [*PAPERS, "tokens-below-maxmin"])
def test_a_papers_example_equals_its_file(name):
    assert load_scenario(name) == load_scenario(ROOT / f"examples/{name}.yaml")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("fattree,3", "fattree: k: must be even"),
        ("fattree,1000000", "links, and the most is 100,000"),
        ("ring,99999999999", "the most is"),
        ("ba,1000000000,2", "the most is"),
        ("ba,3,5", "switches: must be at least 6"),
        ("lambda,9999,9999", "flows, and the most is"),
        ("ring,2000", "3,998,000 flows"),
        ("ring,2", "switches: must be at least 3"),
        ("ring,-4", "expected a whole number"),
        ("ring,4.5", "expected a whole number"),
        ("ring,4,1,5", "too many values"),
        ("ring,4,switches=5", "switches is given twice"),
        ("ring,capcity=5", "did you mean capacity"),
        ("ring,capacity=2,5", "write decimals as 2.5"),
        ("ring,capacity=0", "capacity: must be above zero"),
        ("token-ring,4", "takes no value"),
        ("fatree,4", "did you mean fattree"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        load_scenario(source)


def test_gravity_is_seeded_sums_to_its_total_and_has_rank_one():
    def demands(flows):
        return {(flow.src, flow.dst): flow.demand for flow in with_flows("ring,4", flows).flows}

    one = demands("gravity,seed=1,total=1G")
    assert one == demands("gravity,1,total=1000") != demands("gravity,seed=2,total=1G")
    assert len(set(one.values())) == 12 and sum(one.values()) == pytest.approx(1000)
    assert one["h1", "h3"] * one["h2", "h4"] == pytest.approx(one["h1", "h4"] * one["h2", "h3"])
    assert sum(demands("gravity").values()) == pytest.approx(40)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ("gravity,sed=1", "flows: gravity: unknown parameter 'sed'; did you mean seed"),
        ("allpairs", "did you mean all-pairs"),
        ("all-pairs,3", "takes no value"),
        ("absent.csv", "absent.csv: no such file"),
    ],
)
def test_bad_kinds_of_traffic(flows, message):
    with pytest.raises(InputError, match=message):
        with_flows("ring", flows)
