import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from fairmeter import Flow, InputError, Link, allocate, make_allocator, network_from_graph


def line(kind=nx.Graph, nodes=(1, 2, 3), rates=(10, 4)):
    return kind([(nodes[0], nodes[1], {"capacity": rates[0]}), (nodes[1], nodes[2], {"capacity": rates[1]})])


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("nodes", [(0, 1, 2), ((0, 0), (0, 1), (1, 1)), ("a", 7, frozenset())])
def test_any_graph_and_any_nodes(kind, nodes):
    a, b, c = nodes
    allocation = allocate(line(kind, nodes), [(a, b), (a, c), (b, c, 1), (c, a)])
    assert allocation.rates.tolist() == [7, 3, 1, 0 if kind().is_directed() else 4]
    assert allocation[a, c] == allocation[f"{a}→{c}"]
    assert allocation[a, c].paths[0].nodes == tuple(map(str, nodes))


def test_parallel_edges_are_parallel_links():
    graph = nx.MultiGraph([(0, 1, {"capacity": 3}), (0, 1, {"capacity": 5})])
    assert allocate(graph, [(0, 1)])[0, 1].rate == 5
    assert allocate(graph, graph.edges).rates.tolist() == [2.5, 2.5]
    assert allocate(graph, [(0, 1)], "maxmin-multipath")[0, 1].rate == pytest.approx(8)


def test_opposite_edges_are_one_wire():
    assert network_from_graph(line().to_directed()) == network_from_graph(line())
    graph = nx.DiGraph([(0, 1, {"capacity": 3}), (1, 0, {"capacity": 5})])
    assert allocate(graph, graph.edges).rates.tolist() == [3, 5]


def test_units_other_attributes_loops_and_lone_nodes():
    graph = nx.Graph([(0, 1, {"bw": "2G", "delay": "5ms", "cost": np.float32(1.5)}), (1, 1)])
    graph.add_node(2)
    network = network_from_graph(graph, "bw")
    assert (network.links, network.switches) == ((Link("0", "1", 2000, 0.005),), ("0", "1", "2"))
    assert [network_from_graph(graph, given).links[0].capacity for given in ("cost", 7)] == [1.5, 7]


def test_flows_and_pairs_mix():
    flows = [(1, 2), [1, 2, "500k"], Flow("1→2", 1, 2, weight=18, path=[1, 2])]
    allocation = allocate(line(), flows, make_allocator("maxmin"))
    assert {s.flow.name: s.rate for s in allocation.flows} == {"1→2#2": 0.5, "1→2#3": 0.5, "1→2": 9}
    with pytest.raises(KeyError, match="3 flows have the ends"):
        allocation[1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((nx.path_graph(2), []), "edge 0 - 1: it has no attribute 'capacity'"),
        ((line(rates=(1, float("inf"))), []), "edge 2 - 3: capacity: expected a rate"),
        ((line(rates=(1, 0)), []), "link 2 - 3: capacity must be finite and above zero"),
        ((line(nodes=(1, "1", 2)), []), "nodes 1 and '1' would both be called 1"),
        (({}, []), "NetworkX graph, not dict"),
        ((line(), (1, 2)), r"flows\[0\]: expected a Flow"),
        ((line(), {(1, 2): 5}), "flows: expected a list"),
        ((line(), [(1, 2, -1)]), r"flows\[0\]: demand: must not be negative"),
        ((line(), [(1, 9)]), "no host or switch is called 9"),
        ((line(), [], len), "policy: expected a name"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        allocate(*arguments)


def test_networkx_is_not_imported_until_it_is_needed():
    code = "import sys, fairmeter as f; f.allocate(f.Network([f.Link('a', 'b', 1)]), [('a', 'b')]); print(*sys.modules)"
    assert "networkx" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
