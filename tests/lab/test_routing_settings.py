"""A `routing` and the links' weights reach the controller, `mn`, sweeps and reports."""

from dataclasses import replace

import pytest
from click.testing import CliRunner
from support import EXAMPLES

from fairmeter.cli import main
from fairmeter.lab.mn._plugin._options import controller_keys, parse_keys, split_call
from fairmeter.lab.mn._plugin._topos import build_topo
from fairmeter.lab.mn._topologies._convert import topology_of
from fairmeter.lab.sweep import Grid
from fairmeter.lab.sweep._grid import cells_of

TRIANGLE = "from,to,capacity,weight\ns1,s2,10,{}\ns1,s3,10,1\ns3,s2,10,1\n"


@pytest.fixture
def check_configuration(tmp_path):
    text = (EXAMPLES / "controller" / "two-bridges.yaml").read_text()
    text = text.replace("links:", '  - {name: s3, dpid: "0000000000000003"}\nlinks:').replace(
        "capacity: 10}",
        "capacity: 10, weight: 5}\n"
        "  - {from: s1, from_port: 11, to: s3, to_port: 1, capacity: 4}\n"
        "  - {from: s3, from_port: 2, to: s2, to_port: 11, capacity: 4}",
    )

    def check(more):
        (tmp_path / "net.yaml").write_text(text + more)
        return CliRunner().invoke(main, ["controller", "--check", str(tmp_path / "net.yaml")]).output

    return check


def test_the_controller_routes_by_weight(check_configuration):
    assert "via [s1 s2]" in check_configuration("")
    assert "rate 3.96, via [s1 s3 s2]" in check_configuration("routing: shortest,by=weight")
    assert "routing: k must be" in check_configuration("routing: ksp,k=0")
    assert "routing: ecmp,by=weight" in check_configuration("routing: ecmp,by=weight\nforwarding: existing")


def test_mn_joins_the_parts_of_a_routing():
    _, positional, named = split_call("fairmeter,reroute,routing=ksp,k=2,by=delay")
    assert parse_keys(controller_keys(positional, named)).scenario.routing == "ksp,k=2,by=delay"


def test_mininet_links_keep_their_weights(tmp_path):
    (tmp_path / "x.csv").write_text(TRIANGLE.format(5))
    topology = topology_of(build_topo({}, str(tmp_path / "x.csv")), "x.csv")
    assert sorted(edge.weight for edge in topology.edges) == [1, 1, 5]


def test_weights_change_the_key_of_a_cell_only_where_they_count(tmp_path):
    grid = Grid([str(tmp_path / "x.csv")], traffic=False)
    by_hops, by_weight = set(), set()
    for weight in 1, 5:
        (tmp_path / "x.csv").write_text(TRIANGLE.format(weight))
        by_hops.add(cells_of(grid)[0].key)
        by_weight.add(cells_of(replace(grid, routing="shortest,by=weight"))[0].key)
    assert (len(by_hops), len(by_weight)) == (1, 2)
