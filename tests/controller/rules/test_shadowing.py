"""Which foreign rules are named as taking a flow's packets."""

import re

import pytest
from table_model import fabric_of

from fairmeter import Flow, Link, Network, allocate
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._rules._shadowing import ShadowingRules
from fairmeter.controller._rules._tables import RuleKey, Tables


@pytest.mark.parametrize(
    ("switch", "priority", "match", "shadowed"),
    [
        ("a", 5000, {}, ["2 flows (dns, web)"]),
        ("a", 999, {}, []),
        ("b", 1999, {}, []),
        ("b", 2000, {"ip_proto": 17}, ["flow dns"]),
        ("b", 5000, {"in_port": 1}, []),
        ("c", 5000, {"ipv4_dst": ("10.0.0.0", "255.0.0.0"), "tcp_dst": 80, "ip_proto": 6}, ["flow web"]),
        ("c", 5000, {"ipv4_dst": "10.0.0.1"}, []),
        ("a", 5000, {"eth_type": 0x88CC}, []),
        ("a", 5000, {"eth_dst": "01:80:c2:00:00:0e"}, []),
        ("a", 5000, {"field_77": "AAE=", "ip_proto": 6}, ["flow web"]),
    ],
)
def test_only_a_rule_that_outranks_and_overlaps_is_named(switch, priority, match, shadowed):
    network = Network([Link("a", "b", 10), Link("b", "c", 10)])
    fabric = fabric_of(network)
    flows = [Flow("web", "a", "c"), Flow("dns", "a", "c")]
    selectors = {"web": Selector(protocol="tcp", dst_port=(80, 0xFFFF)), "dns": Selector(protocol="udp")}
    tables, _ = compile_tables(allocate(network, flows), fabric, selectors, Tables())
    foreign = RuleKey(fabric.dpids[switch], priority, tuple(match.items()))
    lines = ShadowingRules({foreign}).warnings(tables, flows, fabric)
    assert [re.search("packets of (.*), so", line)[1] for line in lines] == shadowed
