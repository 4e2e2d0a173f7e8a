import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

from fairmeter import Host, InputError, Link
from fairmeter.topos import load_scenario, scenario_from_dict
from fairmeter.topos._graph_formats._attributes import described_speed
from fairmeter.topos._scenarios._sources import resolve_source

GRAPHS = Path(__file__).with_name("graphs")
SAMPLES = sorted(path for path in GRAPHS.iterdir() if path.suffix != ".demands")
NODES = "node [ id 0 ] node [ id 1 ]\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(name, text, encoding="utf-8"):
        Path(name).write_bytes(text.encode(encoding))
        return load_scenario(name)

    return load


def demands(scenario):
    return [(flow.src, flow.dst, flow.demand) for flow in scenario.flows]


@pytest.mark.parametrize("name", ["zoo.graphml", "zoo.gml"])
def test_nothing_is_dropped_from_the_zoo(name):
    scenario = load_scenario(GRAPHS / name)
    assert scenario.network.links == (
        Link("Zürich", "Peer@1", 2500),
        Link("Zürich", "Peer@1", 155),
        Link("Peer@1", "Peer@2", 10_000),
        Link("Peer@2", "R & D", 10),
    )
    assert scenario.network.positions == {"Zürich": (8.5, 47.4)}
    assert len(scenario.flows) == 12
    shared, labels, default = scenario.warnings
    assert "Peer@1 and 1 more" in shared and "10000 Mbit/s from" in labels and "1 of 4 links" in default


@pytest.mark.parametrize(
    ("label", "speed"),
    [
        ("Peering, 4Gbps", 4000),
        ("2,5 Gbit/s", 2500),
        ("10G Ethernet", 10_000),
        ("10GE", 10_000),
        ("10 GigE", 10_000),
        ("10 Gigabit Ethernet", 10_000),
        ("Gigabit Ethernet", 1000),
        ("2 x 622 Mb/s", 1244),
        ("2×10G", 20_000),
        ("64 kbps", 0.064),
        ("< 155 Mbps", 155),
        ("34-155 Mbps", 34),
        ("10 Gbps, backup 1 Gbps", 1000),
        ("OC-192c", 9953.28),
        ("STM-4x2", 1244.16),
        ("DS-3", 44.736),
        ("4xE1", 8.192),
        ("1,000 Mbps", None),
        ("120 km", None),
        ("500 m of fibre", None),
        ("Completion 2007-2008", None),
        ("72 Lambda", None),
    ],
)
def test_speeds_in_labels(label, speed):
    assert described_speed({"linklabel": label}) == (speed and (speed, label))


@pytest.mark.parametrize("name", ["sndlib.xml", "sndlib.txt"])
def test_sndlib(name, load):
    scenario = load_scenario(GRAPHS / name)
    assert scenario.network.links == (Link("Köln", "b", 40), Link("b", "c", 10))
    assert scenario.network.positions == {"Köln": (6.9, 50.9)}
    assert demands(scenario) == [("Köln", "c", 2.5), ("c", "b", 6)]
    assert len(scenario.warnings) == 1
    faster = load(name, (GRAPHS / name).read_text("utf-8").replace("MBIT", "GBIT"))
    assert (faster.network.links[0].capacity, faster.flows[0].demand) == (40_000, 2500)


@pytest.mark.parametrize("name", ["repetita.graph", "repetita.0000.demands"])
def test_repetita(name):
    scenario = load_scenario(GRAPHS / name)
    assert scenario.network.links == (
        Link("0_Genève", "1_b", 1000, 0.0015, weight=10),
        Link("1_b", "2_c", 20, 1e-5, reverse_capacity=5, weight=10),
    )
    assert demands(scenario) == [("0_Genève", "2_c", 30), ("2_c", "0_Genève", 1.5)]
    assert [flow.rate for flow in scenario.allocate().flows] == [20, 1.5]
    assert not scenario.warnings


def test_repetita_says_which_demands_it_chose(load):
    assert len(load("x.graph", (GRAPHS / "repetita.graph").read_text("utf-8")).flows) == 6
    assert demands(load("x.0001.demands", "DEMANDS 1\nd 1 2 7000")) == [("1_b", "2_c", 7)]
    load("x.0000.demands", "DEMANDS 1\nd 1 2 4000")
    scenario = load_scenario("x.graph")
    assert scenario.flows[0].demand == 4 and "x.0000.demands" in scenario.warnings[0]


def test_yates():
    scenario = load_scenario(GRAPHS / "yates.dot")
    assert scenario.network.links == (Link("s1", "Malmö", 1000),)
    assert scenario.network.hosts == (Host("h1", "s1", 10_000), Host("h2", "Malmö", 500))
    assert scenario.network.positions == {"Malmö": (13, 55.6)}
    assert scenario.allocate()["h1→h2"].rate == 500
    assert not scenario.warnings


def test_dot_defaults_chains_and_subgraphs(load):
    text = "graph { rankdir=LR; edge [bw=5] a:p -- b -- {c d} /* e */ subgraph x { edge [bw=7] c -- d } a -- d }"
    links = [(link.src + link.dst, link.capacity) for link in load("x.gv", text).network.links]
    assert links == [("ab", 5), ("bc", 5), ("bd", 5), ("cd", 7), ("ad", 5)]
    assert load("x.dot", "strict graph { a -- b; b -- a [bw=3] }").network.links == (Link("a", "b", 3),)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("graph { h [type=host]; h -- a; h -- b }", "become switches: h"),
        ("graph { a -- a; a -- b }", "to itself are left out: a"),
        ("digraph { a -> b }", "one way only: a → b"),
        ("graph { a -- b [capacity=1e+10] }", "very fast: 1e+10 Mbit/s"),
        ('graph { a [pos="nan,1"]; a -- b }', "not numbers are left out: a"),
    ],
)
def test_what_is_assumed_is_said(load, text, warning):
    assert warning in load("x.dot", text).warnings[0]


def test_dot_values_need_no_quotes(load):
    scenario = load("x.dot", "graph { a [name=x]; a -- b [bw=10G; delay=2ms] b -- c [bw=1.5G, delay=3ms] }")
    assert scenario.network.links == (Link("a", "b", 10_000, 0.002), Link("b", "c", 1500, 0.003))


def test_a_subgraph_within_a_chain_is_read_once(load):
    links = load("x.dot", "graph { a -- { b -- c } -- d }").network.links
    assert [link.src + link.dst for link in links] == ["bc", "ab", "ac", "bd", "cd"]


def test_graphml_links_keep_their_order_and_share_ids(load):
    edges = '<edge id="e" source="b" target="c"/><edge id="e" source="b" target="c"/><edge source="b" target="a"/>'
    text = f'<graphml><graph><node id="a"><graph><node id="c"/></graph></node><node id="b"/>{edges}</graph></graphml>'
    assert [link.src + link.dst for link in load("x.graphml", text).network.links] == ["bc", "bc", "ba"]


def test_a_yaml_scenario_imports_no_graph_library(load):
    load("x.yaml", "topology: {links: [{from: a, to: b}]}")
    command = [sys.executable, "-X", "importtime", "-m", "fairmeter.cli", "allocate", "x.yaml"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "yaml" in imported
    assert imported.isdisjoint({"networkx", "pydot", "pyparsing", "defusedxml", "openpyxl"})


def test_node_link(load):
    scenario = load_scenario(GRAPHS / "node-link.json")
    assert scenario.network.links == (Link("Århus", "1", 2.5, 0.002), Link("Århus", "1", 1000), Link("1", "c", 10))
    assert demands(scenario) == [("Århus", "c", 4.5)]
    d3 = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, "bw": 3}]}
    assert load("x.json", json.dumps(d3)).network.links == (Link("b", "a", 3),)


def test_names_as_other_programs_leave_them(load):
    nodes = [{"id": 0.0, "name": "\x1b[32ma\x1b[0m\0"}, {"id": [1, 2]}]
    text = json.dumps({"nodes": nodes, "links": [{"source": 0, "target": [1, 2]}]})
    assert load("x.json", text).network.switches == ("a", "1,2")
    text = "NODES\nNew York 0 0\nb 1 1\nEDGES\ne 0 1 1 1000 0"
    assert load("x.graph", text).network.switches == ("New York", "b")


def test_graphml_defaults_directions_and_drawings(load):
    network = load(
        "x.graphml",
        """<graphml xmlns:y="y"><key id="c" for="edge" attr.name="capacity"><default>7</default></key>
        <graph edgedefault="directed"><edge source="n0" target="n1"/>
        <edge source="n0" target="n1" directed="false"><data key="c">3</data></edge>
        <node id="n0"><data key="g"><y:ShapeNode><y:Geometry x="1" y="2"/><y:NodeLabel>A</y:NodeLabel></y:ShapeNode>
        </data></node><node id="n1"/></graph></graphml>""",
    ).network
    assert network.links == (Link("A", "n1", 7, directed=True), Link("A", "n1", 3))
    assert network.positions == {"A": (1, 2)}


@pytest.mark.parametrize("seed", range(3))
def test_what_networkx_writes_is_read_back(load, seed):
    graph = nx.MultiGraph(nx.gnm_random_graph(8, 12, seed))
    graph.add_edges_from(list(graph.edges())[:3])
    graph = nx.relabel_nodes(graph, lambda node: f'Łódź "{node}" & <東京>')
    for number, (_, _, data) in enumerate(graph.edges(data=True)):
        data["capacity"] = (number + 1) / 7
    expected = [Link(*edge) for edge in graph.edges(data="capacity")]
    edges = [{"source": link.src, "target": link.dst, "capacity": link.capacity} for link in expected]
    for name, text in {
        "x.gml": "\n".join(nx.generate_gml(graph)),
        "x.graphml": "\n".join(nx.generate_graphml(graph)),
        "x.json": json.dumps({"nodes": [{"id": node} for node in graph], "links": edges}),
    }.items():
        assert list(load(name, text).network.links) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_files_as_windows_saves_them(load, sample, encoding):
    text = sample.read_text("utf-8").replace('encoding="utf-8"', "").replace('encoding="UTF-8"', "")
    saved = load(sample.name.upper(), "\r\n" + text.replace("\n", " \r\n"), encoding)
    assert saved.network == load_scenario(sample).network


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_source_is_relative_to_its_scenario(load, sample):
    Path("study/nets").mkdir(parents=True)
    Path("study/nets", sample.name).write_bytes(sample.read_bytes())
    scenario = load("study/x.yaml", f"topology: {{source: nets/{sample.name}, capacity: 10}}")
    assert scenario.network == load_scenario(sample).network
    assert not any("no capacity" in warning for warning in scenario.warnings)
    assert scenario_from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        *(
            ("x.gml", f"graph [ {NODES} edge [ source 0 target 1 capacity {bad} ] ]", ":2: capacity: ")
            for bad in ("NaN", "inf", "1e999", "0", "-1", '"10 MB/s"', "1 capacity 2")
        ),
        ("x.gml", f"graph [ {NODES} node [ id 1 ] ]", ":2: another node has the id 1"),
        ("x.gml", f"graph [ {NODES} edge [ source 0 target 2 ] ]", ":2: no node has the id 2"),
        ("x.gml", f"graph [ {NODES} edge [ source 0 ] ]", ":2: a link needs a source and a target"),
        ("x.gml", f"graph [ {NODES} edge [ source 0", ":2: expected a key or ], not the end"),
        ("x.gml", f'graph [ {NODES} label "x ]', ":2: a quotation is not closed"),
        ("x.gml", f"graph [ {NODES} ] graph [ ]", ":2: a second graph"),
        ("x.gml", f"graph [ {NODES} ]", ": there are no links"),
        ("x.graphml", "<graphml>\n<graph></graphml>", ":2: not valid XML: mismatched tag"),
        ("x.xml", "<html/>", ":1: expected <graphml> or"),
        ("x.sndlib", "a b 10", ":1: expected the NODES section"),
        ("x.txt", "NODES ( a b )\nLINKS ( L ( a b ) 1 ( ) )", ":2: expected the capacity cost"),
        ("x.txt", "NODES ( a b )\nDEMANDS ( D ( a b ) 1 nan 1 )", ":2: demand: expected a rate"),
        ("x.graph", "NODES 3\na 0 0\nb 0 0\nEDGES 0", ":1: NODES promises 3 rows, but 2 follow"),
        ("x.graph", "NODES\na 0 0\nEDGES\ne 0 1 1 5", ":4: expected 6 values"),
        ("x.demands", "DEMANDS 0", ": these demands need their topology, x.graph"),
        ("x.dot", "digraph {\na -- b }", ":2: expected ->, not '--'"),
        ("x.dot", "graph {\na -- b\nc -- }", ":3: not valid DOT"),
        ("x.dot", "graph { a -- b }\nc", ":2: not valid DOT"),
        ("x.dot", "graph { a -- b } graph { c -- d }", ": there is a second graph"),
        ("x.dot", "graph { a -- b [bw=10 Gbps] }", ': the attribute "Gbps" has no value'),
        ("x.dot", "graph { a -- b [bw=0] }", ": link a - b: bw: must be above zero"),
        ("x.graphml", '<graphml><graph><node id="a"/>\n<node id="a"/></graph></graphml>', ":2: another node has"),
        ("x.json", '{"nodes": [{"id": 1},\n{"id": 1}]}', ":2: nodes[1]: another node has the id 1"),
        ("x.json", '{"nodes": [],\n"edges": [{"source": 0, "target": 1, "bw": NaN}]}', ":2: edges[0]: bw: expected"),
        ("x.pdf", "", ": unknown file type"),
    ],
)
def test_errors_name_the_file_line_and_cause(load, capfd, name, text, message):
    with pytest.raises(InputError) as error:
        load(name, text)
    assert str(error.value).startswith(name + message)
    assert error.value.file == name
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "nodes", "links"),
    [("TopoZoo/abilene", 11, 14), ("gabriel/5/0", 5, 6), ("caida/2024-08/1103", 9, 10), ("backbone/africa", 403, 536)],
)
@pytest.mark.filterwarnings("ignore:.*share a label")
def test_every_collection_of_topohub(name, nodes, links):
    network = resolve_source(name, Path()).network(10)
    assert (len(network.switches), len(network.positions), len(network.links)) == (nodes, nodes, links)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean topozoo/Abilene"):
        load_scenario("topozoo/Abilen")
