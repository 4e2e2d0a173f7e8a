"""A pair that is listed once each way is one link, in every format. Parallel links are stated as such."""

import json

import networkx as nx
import pytest

from fairmeter import Event, Flow, Link, Network, Result, Scenario, network_from_graph
from fairmeter._planned import planned_result
from fairmeter.topos import load_scenario, scenario_from_dict

ONE_LINK = (Link("a", "b", 10, reverse_capacity=2),)
TWO_LINKS = (Link("a", "b", 10), Link("b", "a", 2))
AB, BA = {"from": "a", "to": "b", "capacity": 10}, {"from": "b", "to": "a", "capacity": 2}
EDGES = [{"source": "a", "target": "b", "capacity": 10}, {"source": "b", "target": "a", "capacity": 2}]
FILES = {
    "x.csv": "from,to,capacity\na,b,10\nb,a,2\n",
    "x.dot": "graph { a -- b [capacity=10]; b -- a [capacity=2] }",
    "x.edgelist": "a b {'capacity': 10}\nb a {'capacity': 2}\n",
    "x.gml": 'graph [ node [ id "a" ] node [ id "b" ] edge [ source "a" target "b" capacity 10 ] '
    'edge [ source "b" target "a" capacity 2 ] ]',
    "x.json": json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": EDGES}),
}


def listed(*links):
    return scenario_from_dict({"topology": {"links": list(links), "capacity": 7}})


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_lists_a_pair_each_way_has_one_link(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    assert load_scenario(tmp_path / name).network.links == ONE_LINK
    assert load_scenario(f"{tmp_path / name},directed=false").network.links == TWO_LINKS


@pytest.mark.parametrize("policy", ["maxmin", "maxmin-multipath", "gma"])
def test_each_direction_has_its_own_capacity(policy):
    allocation = listed(AB, BA).allocate(policy)
    assert allocation.rates.tolist() == pytest.approx([10, 2])
    assert allocation.evidence.check(allocation) == []


@pytest.mark.parametrize(
    ("entries", "links"),
    [
        ([AB | {"reverse_capacity": 2}], ONE_LINK),
        ([AB | {"directed": True}, BA | {"directed": True}], ONE_LINK),
        ([AB, BA, AB, BA], ONE_LINK * 2),
        ([AB, AB], (Link("a", "b", 10),) * 2),
        ([AB, BA | {"parallel": True}], TWO_LINKS),
        ([AB, {"from": "b", "to": "a"}], (Link("b", "a", 7, reverse_capacity=10),)),
        ([AB, BA | {"delay": "1ms"}], (Link("a", "b", 10, directed=True), Link("b", "a", 2, 0.001, directed=True))),
    ],
)
def test_a_scenario_s_links(entries, links):
    scenario = listed(*entries)
    assert scenario.network.links == links
    assert scenario_from_dict(scenario.to_dict()) == scenario


def test_a_directed_graph_s_opposite_edges_are_one_link():
    assert network_from_graph(nx.DiGraph([("a", "b", {"capacity": 10}), ("b", "a", {"capacity": 2})])).links == ONE_LINK


def test_scaling_and_a_new_capacity_apply_to_both_directions():
    scenario = Scenario(Network(ONE_LINK), [Flow("f", "b", "a")], events=[Event(1, link=("a", "b"), capacity=5)])
    assert scenario.scaled(0.5).network.capacities.tolist() == [5, 1]
    assert scenario.at(1).network.capacities.tolist() == [5, 5]


def test_an_old_result_keeps_its_parallel_links(tmp_path):
    stored = json.loads(planned_result(Scenario(Network(TWO_LINKS), [Flow("f", "b", "a")])).to_json())
    stored["scenario"]["topology"]["links"] = [AB, BA]
    (tmp_path / "result.json").write_text(json.dumps(stored))
    assert scenario_from_dict(Result.load(tmp_path).scenario).network.links == TWO_LINKS
