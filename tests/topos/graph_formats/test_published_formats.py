"""SNDlib, REPETITA, CAIDA and Rocketfuel as their own descriptions have them, and the formats that we only name."""

import bz2
from pathlib import Path

import pytest

from fairmeter import InputError, Link
from fairmeter.topos import load_scenario, scenario_from_dict

BOTH_WAYS = """?SNDlib native format; type: network; version: 1.0
NODES ( A B )
LINKS (
  L1 ( A B ) 10.00 0.00 0.00 0.00 ( )
  L2 ( B A ) 10.00 0.00 0.00 0.00 ( )
)
DEMANDS ( D1 ( A B ) 1 50.00 UNLIMITED )
"""
BRACKETS = """NODES (
  A ( 1.0 1.0 ) () ()
  B () ()
)
LINKS ( L1 ( A B ) 10000000.00 0.00 0.00 0.00 ( ) () )
DEMANDS ( D1 ( A B ) 1 4000000.00 UNLIMITED () )
"""
AS_REL = "# source:topology|BGP|made up\n1|2|-1\n2|3|0\n1|3|-1\n3|40|-1\n"
CCH = """1 @Perth,+Australia + bb\t(2) &1 -> <2> <3> {-9}  =a.example.net r0
2 @? \t(1) -> <1>  =b.example.net! r0
3 @T (2) -> <1> <4> =192.0.2.1 r1
-9 =x.example.org r1
"""


def test_sndlib_lists_a_directed_network_both_ways(links):
    scenario = links(BOTH_WAYS, "x.txt")
    assert scenario.network.links == (Link("A", "B", 10),)
    assert scenario.warnings[0].startswith("x.txt:4: a pair that is listed each way is one link")
    assert len(links(BOTH_WAYS, "x.txt,directed=false").network.links) == 2
    assert len(links(BOTH_WAYS.replace("B A", "A B"), "x.txt").network.links) == 2


@pytest.mark.parametrize(
    "text",
    ["META (\n unit = BITSPERSEC\n)\n" + BRACKETS, BRACKETS + "META ( unit=bit/s )", BRACKETS + "META ( unit bps )"],
)
def test_sndlib_units_and_empty_brackets(links, text):
    scenario = links(text, "x.txt")
    assert scenario.network.links == (Link("A", "B", 10),) and not scenario.warnings
    assert [flow.demand for flow in scenario.flows] == [4]


@pytest.mark.parametrize(("name", "total"), [("ta1", "10,127,249"), ("ta2", "31,419,014"), ("ZIB54", "12,230")])
def test_topohub_is_short_of_some_demands(name, total):
    scenario = load_scenario(f"sndlib/{name}")
    assert f"{sum(flow.demand for flow in scenario.flows):,.0f} and not {total}" in scenario.warnings[0]


def test_repetita_delays_that_may_be_milliseconds(links):
    text = "NODES 2\na 0 0\nb 0 0\nEDGES 2\ne 0 1 1 1000 29\nf 1 0 1 1000 29\n"
    scenario = links(text, "x.graph")
    assert scenario.network.links == (Link("a", "b", 1, 29e-6),)
    assert scenario.warnings[0].startswith("x.graph:5: ") and ",delay_unit=ms" in scenario.warnings[0]
    Path("night.demands").write_text("DEMANDS 1\nd 0 1 2\n")
    chosen = scenario_from_dict({"topology": {"source": "x.graph,delay_unit=ms"}, "flows": "night.demands,unit=Mbps"})
    assert chosen.network.links == (Link("a", "b", 1, 0.029),) and not chosen.warnings
    assert chosen.flows[0].demand == 2


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("x.txt", AS_REL),
        ("20240101.as-rel2.txt.bz2", bz2.compress(AS_REL.replace("1\n", "1|bgp\n").encode())),
        ("x.as-rel", AS_REL + "2|1|1\n"),
    ],
)
def test_caida(links, name, data):
    scenario = links(data, name)
    assert [(link.src, link.dst) for link in scenario.network.links] == [
        ("1", "2"),
        ("2", "3"),
        ("1", "3"),
        ("3", "40"),
    ]
    assert "valley-free" in scenario.warnings[0]


def test_the_best_connected_systems(links):
    assert links(AS_REL, "x.txt,top=3").network.switches == ("1", "2", "3")


def test_a_rocketfuel_map(links):
    scenario = links(CCH, "1.r0.cch")
    assert [(link.src, link.dst) for link in scenario.network.links] == [("1", "2"), ("1", "3")]
    assert [warning.split(": ")[0] for warning in scenario.warnings[:3]] == ["1.r0.cch:1", "1.r0.cch:4", "1.r0.cch:3"]


def test_a_rocketfuel_backbone(links):
    text = "Perth,+Australia1 Sydney2 17\nSydney2 Perth,+Australia1 17\n"
    assert links(text, "latencies.intra").network.links == (Link("Perth,+Australia1", "Sydney2", 10, 0.017),)
    weights = links(text, "weights.intra")
    assert weights.network.links[0].delay == 0 and "routing weights" in weights.warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x.brite", "", ": this is a BRITE topology"),
        ("x.txt", "Topology: ( 5 Nodes, 8 Edges )\n", ":1: this is a BRITE topology"),
        ("x.txt", "# routers\n\nrouter\n\nA NA 1 1\nlink\nA B 1Mbps 1 10ms 10\n", ":3: this is an ndnSIM"),
        ("x.json", '{"hosts": ["h1"], "switches": {"s1": {}}, "links": [["h1", "s1"]]}', ": this is a P4 topology"),
        ("x.json", '{"topology": {"switches": {"s1": {}}, "links": [["h1", "s1"]]}}', ": this is a P4 topology"),
        ("x.txt", "?SNDlib native format; type: model; version: 1.0\n", ":1: this is an SNDlib model"),
        ("x.ods", "", ": this is an OpenDocument workbook"),
        ("x.txt", "META (\nunit = BYTESPERSEC\n)\n" + BRACKETS, ":2: the unit 'BYTESPERSEC' reads as bytes"),
        ("x.txt", AS_REL + "7|8\n", ":6: expected two AS numbers"),
        ("x.cch", CCH + "5 -> <1>\n", ":5: expected a router"),
        ("x.intra", "a b\n", ":1: expected two routers and a number"),
        ("x.gml", 'graph [ node [ id 0 label "#REF!" ] node [ id 1 ] edge [ source 0 target 1 ] ]', ":1: #REF! is a"),
    ],
)
def test_refusals(links, name, text, message):
    with pytest.raises(InputError) as error:
        links(text, name)
    assert str(error.value).startswith(name + message)
