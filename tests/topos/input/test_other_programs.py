"""Files that other programs write, and slips in files that people write: each is read right, or named."""

import io
import json
import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

from fairmeter import InputError
from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

SNDLIB = """<network><networkStructure><nodes><node id="a"/><node id="c"/></nodes><links/></networkStructure>
<demands>{}</demands></network>"""
DEMAND = "<demand><source>a</source><target>c</target><demandValue>4</demandValue></demand>"
DOMAIN = """<domain ASID="1">{units}<topology>
<nodes><node id="a"><location latitude="2" longitude="1"/></node><node id="b"/><node id="c"/></nodes><links>
<link id="ab"><from node="a"/><to node="b"/><bw>8000</bw><delay>2</delay></link>
<link id="ba"><from node="b"/><to node="a"/><bw>8000</bw><delay>2</delay></link>
<link id="bc"><from node="b"/><to node="c"/><status>DOWN</status></link>
</links></topology><igp><links><link id="bc"><static><mbw>3000</mbw></static></link></links></igp></domain>"""
INTRA = '<TrafficMatrixFile>{}<IntraTM><src id="a"><dst id="c">4000</dst></src></IntraTM></TrafficMatrixFile>'
UNITS = '<info><units><unit type="bandwidth" value="{}"/></units></info>'
MATRIX = np.array([[0, 1, 2], [0, 0, 0], [1.125, 0, 0]])


def capacities(scenario):
    return [link.capacity for link in scenario.network.links]


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ('capacity_unit="Gbit/s"; a -- b [capacity=10]', [10_000]),
        ("a -- b [bw=10]; graph [Bandwidth_Units=Gbps]", [10_000]),
        ("unit=kbps; a -- b [capacity=10]; b -- c [capacity=1, unit=Gbps]", [0.01, 1000]),
        ("a -- b [capacity=10]; subgraph { capacity_unit=Gbps; b -- c [capacity=1] }", [10, 1000]),
    ],
)
def test_a_unit_holds_where_it_is_stated(links, statements, expected):
    assert capacities(links(f"graph g {{ {statements} }}", "x.dot")) == expected


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("to,capacity,delay (ms)\nb,10,2\nc,20,3", "`from`;"),
        ("Source;Bandwidth;Latency\nb;10;2", "`to`;"),
        ("to capacity delay loss\nb 10 2ms 0", "`from`;"),
        ("from,capacity\nb,10", "`to`;"),
        ("capacity,delay,loss\n10,2,0", "`from` or `to`;"),
    ],
)
def test_a_missing_end_is_named(links, text, missing):
    with pytest.raises(InputError, match=f"x.csv:1: there is no column {missing}"):
        links(text)


def test_a_missing_end_of_flows_is_named(flows):
    with pytest.raises(InputError, match=r"x\.csv:1: there is no column `src`"):
        flows("dst,demand,weight\nb,10,2")


@pytest.mark.parametrize(
    ("one", "other", "warns"),
    [
        ("Bern", "Bern.", True),
        ("Bern", "'Bern'", True),
        ("St. Gallen", "St_Gallen", True),
        ("Zürich", "Zurich", True),
        ("s1", "s1.", True),
        ("s1-1", "s11", False),
        ("10.1.11", "10.11.1", False),
        ("-1", "1", False),
        ("+", "*", False),
    ],
)
def test_names_that_differ_by_a_stray_mark(links, one, other, warns):
    warnings = links(f"from,to,capacity\n{one},hub,1\n{other},hub,1").warnings
    assert ["x.csv:3: names that differ only" in text for text in warnings] == ([True] if warns else [])


def test_all_pairs_leaves_out_those_that_nothing_limits():
    hosts = [{"name": f"h{number}", "switch": switch} for number, switch in enumerate("aabb")]
    scenario = scenario_from_dict({"topology": {"links": [{"from": "a", "to": "b", "capacity": 10}], "hosts": hosts}})
    assert scenario.allocate().rates.tolist() == [2.5] * 8
    assert "4 pairs, such as h0→h1, are left out" in scenario.warnings[0]


def test_a_python_file_parses_no_arguments_of_ours(links, monkeypatch):
    monkeypatch.setattr("sys.argv", ["fairmeter", "allocate", "x.py", "--rate", "9"])
    text = (
        "import argparse\nfrom mininet.topo import LinearTopo\n"
        "parser = argparse.ArgumentParser()\nparser.add_argument('--rate', type=float, default=5)\n"
        "topos = {'line': lambda: LinearTopo(2, lopts={'bw': parser.parse_args().rate})}\n"
    )
    assert capacities(links(text, "x.py")) == [5]


@pytest.mark.parametrize("command", ["allocate", "polytope", "cover"])
def test_json_has_the_warnings_of_loading(links, command):
    links("from,to,colour\na,b,red")
    result = CliRunner().invoke(main, [command, "x.csv", "--json"])
    assert "these columns are ignored" in json.loads(result.stdout)["warnings"][0]


def test_traffic_and_topologies_are_told_apart(links, flows):
    for empty in SNDLIB.format(""), "<TrafficMatrixFile><IntraTM/></TrafficMatrixFile>":
        with pytest.raises(InputError, match=r"x\.xml: it holds no demands"):
            flows(empty, "x.xml")
    for text, name in (SNDLIB.format(DEMAND), "x.xml"), (INTRA.format(""), "x.xml"), (saved(np.save, MATRIX), "x.npy"):
        with pytest.raises(InputError, match="traffic, so give it under `flows`"):
            links(text, name)


def test_totem_domain(links):
    network = links(DOMAIN.format(units=UNITS.format("kbps")), "x.xml").network
    assert [(link.capacity, link.delay, link.directed, link.up) for link in network.links] == [
        (8, 0.002, False, True),
        (3, 0, True, False),
    ]
    assert network.positions == {"a": (1, 2)}
    assert capacities(links(DOMAIN.format(units="").replace("mbw", "mrbw"), "x.xml")) == [8000, 3000]
    a_is_down = DOMAIN.format(units="").replace("</node>", "<status>DOWN</status></node>")
    assert not links(a_is_down, "x.xml").network.links[0].up
    with pytest.raises(InputError, match=r"x\.xml:1: expected a unit such as Mbit/s, not 'kB'"):
        links(DOMAIN.format(units=UNITS.format("kB")), "x.xml")


def test_totem_matrix(flows):
    assert flows(INTRA.format(UNITS.format("kbps")), "x.xml") == ({"ac": 4}, "")
    demands, warning = flows(INTRA.format(""), "x.xml")
    assert demands == {"ac": 4000} and "it states no unit" in warning
    assert flows(INTRA.format(UNITS.format("bps")), "x.xml")[0] == {"ac": 0.004}
    assert flows(INTRA.format(""), "x.xml,unit=kbps") == ({"ac": 4}, "")


def test_an_igp_metric_comes_before_a_plain_weight(links):
    (link,) = links("a b {'weight': 0.3, 'OSPF_cost': 40}", "x.edgelist").network.links
    assert link.weight == 40


@pytest.mark.parametrize("graph", [nx.path_graph(4), nx.grid_2d_graph(2, 2), nx.MultiGraph([(1, 2), (1, 2)])], ids=str)
@pytest.mark.parametrize(
    ("name", "options", "capacity"),
    [
        ("x.edgelist", {}, 7),
        ("x.txt.gz", {}, 7),
        ("x.csv", {"delimiter": ","}, 7),
        ("x.edgelist", {"data": False}, 10),
        ("x.adjlist", {}, 10),
    ],
)
def test_what_networkx_writes(links, graph, name, options, capacity):
    nx.set_edge_attributes(graph, np.float64(7), "capacity")
    write = nx.write_adjlist if name == "x.adjlist" else nx.write_edgelist
    write(graph, name, **options)
    read = [(link.src, link.dst, link.capacity) for link in links(None, name).network.links]
    assert read == [(str(src), str(dst), capacity) for src, dst in graph.edges()]


@pytest.mark.parametrize("line", ["1 2 {'capacity': len('x')}", "1 2 {3}", "1 {}", "1 2 {'capacity': -1}"])
def test_a_bad_edge_has_its_line(links, line):
    with pytest.raises(InputError, match=r"x\.edgelist:2: "):
        links(f"0 1 {{}}\n{line}\n", "x.edgelist")


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (saved(np.save, MATRIX), "x.npy"),
        (saved(np.save, np.asfortranarray(MATRIX, ">f4")), "x.npy"),
        (saved(np.save, MATRIX.ravel()), "x.npy"),
        (saved(np.save, [MATRIX * 2, MATRIX * 3, MATRIX]), "x.npy,line=3"),
        (saved(np.savez_compressed, MATRIX * 1000), "x.npz,unit=kbps"),
        (saved(np.savez, day=MATRIX * 2, night=MATRIX), "x.npz,sheet=night"),
    ],
    ids=range(6),
)
def test_what_numpy_writes(flows, data, name):
    assert flows(data, name)[0] == {"ab": 1, "ac": 2, "ca": 1.125}


class Marks:
    """Unpickling it makes a file."""

    def __reduce__(self):
        return Path.touch, (Path("loaded"),)


@pytest.mark.parametrize(
    ("data", "name", "cause"),
    [
        (pickle.dumps(Marks()), "x.pkl", "this is a pickle"),
        (pickle.dumps(Marks(), protocol=0), "x.pickle", "this is a pickle"),
        (pickle.dumps(Marks()), "x.txt", "this is a pickle"),
        (pickle.dumps(Marks()), "x.npy", "this is a pickle"),
        (saved(np.save, np.array([Marks()])), "x.npy", "this is a pickle"),
        (saved(np.savez, np.array([Marks()])), "x.npz", "this is a pickle"),
        (saved(np.savez, day=MATRIX, night=MATRIX), "x.npz", "add ,sheet=NAME .* day, night"),
        (saved(np.save, np.zeros((99, 99)))[:200], "x.npy", "cut short"),
        (saved(np.save, ["a"]), "x.npy", "an array of numbers"),
        (saved(np.save, np.ones((2, 2))), "x.npy", "a matrix of 3 nodes needs"),
        (saved(np.save, -MATRIX), "x.npy", "must not be negative"),
        (b"0,1", "x.npy", "not an array"),
        (saved(lambda file: sparse.save_npz(file, sparse.csr_array(MATRIX))), "x.npz,sheet=data", "a sparse matrix"),
        (b"0,1", "x.npz", "cannot unpack"),
    ],
    ids=range(14),
)
def test_bad_arrays_and_pickles(flows, data, name, cause):
    with pytest.raises(InputError, match=cause):
        flows(data, name)
    assert not Path("loaded").exists()


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("name: x\ntopology:\n  nodes: {a: {kind: linux}}\n  links: []", "x.yml", "x.yml: this is containerlab's"),
        ("dps: {s1: {dp_id: 1}}", "x.yaml", "this is Faucet's"),
        ("*vertices 2\n1 a\n2 b", "x.net", "this is a Pajek graph"),
        ("topology:\n  links:\n\t- {from: a, to: b}", "x.yaml", "x.yaml:3: not valid YAML: this line has a tab"),
        ("topology:\n  source: ring\n  \tcapacity: 5", "x.yaml", "x.yaml:3: not valid YAML: this line has a tab"),
    ],
)
def test_refusals_name_the_cause(links, text, name, cause):
    with pytest.raises(InputError, match=cause):
        links(text, name)


@pytest.mark.parametrize(
    ("text", "unit", "size"),
    [("3 1 0\n3 1 1", "packets", 3 * 1448), ("size (packets),cdf\n3,1", "packets", 3 * 1448), ("3 1", "kB", 3000)],
)
def test_sizes_with_a_chosen_unit(tmp_path, text, unit, size):
    (tmp_path / "cdf.txt").write_text(text)
    workload = {"arrivals": 1, "count": 1, "sizes": f"{tmp_path}/cdf.txt,unit={unit}"}
    assert scenario_from_dict({"topology": {"source": "ring"}, "workloads": [workload]}).flows[0].size == size


def test_three_columns_of_sizes_need_a_unit(tmp_path):
    (tmp_path / "cdf.txt").write_text("3 1 0\n9 1 1")
    workload = {"arrivals": 1, "count": 1, "sizes": f"{tmp_path}/cdf.txt"}
    with pytest.raises(InputError, match="add ,unit=packets"):
        scenario_from_dict({"topology": {"source": "ring"}, "workloads": [workload]})


def test_an_event_changes_several_flows(links):
    start = "topology: {source: 'ring,hosts=0'}\nflows: [{name: x, src: s1, dst: s2}, {name: y, src: s1, dst: s2}]\n"
    events = (
        "events:\n- {at: 1, demand: {x: 2, y: 3}}\n- {at: 2, demand: {x: null}, minimum: {y: 1}}\n"
        "- {at: 3, stop: [x, y]}\n"
    )
    scenario = links(start + events, "x.yaml")
    states = [[(flow.demand, flow.minimum) for flow in scenario.at(time).flows] for time in (1, 2, 3)]
    assert states == [[(2, None), (3, None)], [(None, None), (3, 1)], []]
    with pytest.raises(InputError, match=r"x.yaml:7: events\[3\]: no flow is called z"):
        links(start + events + "- {at: 4, demand: {x: 1, z: 1}}", "x.yaml")


@pytest.mark.parametrize(("switches", "degree"), [(4, 3), (20, 3), (21, 4), (30, 27)])
def test_jellyfish_is_regular_connected_and_seeded(switches, degree):
    network = load_scenario(f"jellyfish,{switches},{degree},hosts=2,seed=1").network
    graph = nx.Graph((link.src, link.dst) for link in network.links)
    assert nx.is_connected(graph) and {count for _, count in graph.degree} == {degree}
    assert (len(graph), len(network.links), len(network.hosts)) == (switches, switches * degree / 2, 2 * switches)
    assert network == load_scenario(f"jellyfish,{switches},{degree},2,1").network
    assert switches == 4 or network != load_scenario(f"jellyfish,{switches},{degree},2,2").network
