"""Which packets a flow takes: fragments, those for a gateway, and those that VLANs allow."""

import random
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network

import pytest
from table_model import Switches, fabric_of

from fairmeter import Flow, Link, Network, allocate
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Selector, Vlan
from fairmeter.controller._rules._matches import subtract_prefixes
from fairmeter.controller._rules._tables import Tables

LINE = Network([Link("a", "b", 10), Link("b", "c", 10)])
FABRIC = fabric_of(LINE)
FRAGMENT = {"udp_src": 0, "udp_dst": 0}


def installed(flows, fabric=FABRIC, selectors=None):
    switches = Switches(fabric)
    wanted, _ = compile_tables(allocate(LINE, flows), fabric, selectors or {}, Tables())
    switches.update_to(wanted)
    return switches


def rate_of(switches, *packet, **fields):
    meter = switches.send(*packet, **fields)[1]
    return switches.meters[meter].rate / 1000 if meter else None


def flows_by_port(**demands):
    """Make flows, and selectors that give each the UDP port with the code of its one-letter name."""
    flows = [Flow(name, "a", "c", demand=demand) for name, demand in demands.items()]
    return flows, {name: Selector(protocol="udp", dst_port=(ord(name), 0xFFFF)) for name in demands}


def test_fragments_go_to_the_slowest_flow_that_they_could_belong_to():
    flows, selectors = flows_by_port(x=3, y=2)
    switches = installed([*flows, Flow("rest", "a", "c", demand=4)], selectors=selectors)
    assert [rate_of(switches, "a", "c", 7, udp_dst=port) for port in (ord("x"), ord("y"), 9)] == [3, 2, 4]
    assert rate_of(switches, "a", "c", **FRAGMENT) == 2
    assert rate_of(switches, "c", "a", **FRAGMENT) is None


@pytest.mark.parametrize("demands", [{"x": 3}, {"x": 3, "y": 4}, {"x": 3, "y": 2, "z": 1}])
def test_fragments_pass_to_a_flow_that_has_not_changed_itself(demands):
    flows, selectors = flows_by_port(x=3, y=2)
    switches = installed(flows, selectors=selectors)
    flows, selectors = flows_by_port(**demands)
    switches.update_to(compile_tables(allocate(LINE, flows), FABRIC, selectors, switches.tables)[0])
    assert rate_of(switches, "a", "c", **FRAGMENT) == min(demands.values())


@pytest.mark.parametrize("mac", [None, "02:00:00:00:00:03"])
def test_a_gateway_takes_what_is_for_no_other_host(mac):
    gateway = replace(FABRIC.attachments["c"], addresses=(IPv4Network("0.0.0.0/0"),), mac=mac)
    switches = installed([Flow("out", "a", "c")], replace(FABRIC, attachments={**FABRIC.attachments, "c": gateway}))
    assert [rate_of(switches, "a", "c", ipv4_dst=address) for address in ("192.0.2.1", "10.0.0.3")] == [10, 10]
    assert switches.send("a", "b")[:2] == ("delivered", None)
    assert switches.send("a", "c", ipv4_dst="10.0.0.255", eth_dst="ff:ff:ff:ff:ff:ff")[:2] == ("bridged", None)


def test_a_prefix_without_others_has_just_the_rest():
    rng = random.Random(1)
    whole = IPv4Network("10.0.0.0/26")
    for _ in range(100):
        others = [IPv4Network((int(whole[0]) + rng.randrange(80), rng.randint(27, 32)), False) for _ in range(4)]
        rest = [address for address in whole if not any(address in other for other in others)]
        assert [IPv4Address(address) for piece in subtract_prefixes(whole, others) for address in piece] == rest


def access(tag):
    return Vlan("access", tag)


@pytest.mark.parametrize(
    ("first", "between", "last", "fate"),
    [
        (access(10), Vlan(), access(10), "delivered"),
        (access(10), Vlan(trunks=frozenset([10, 20])), access(10), "delivered"),
        (access(10), Vlan(trunks=frozenset([20])), access(10), "bridged"),
        (access(10), access(20), access(10), "bridged"),
        (access(10), Vlan(), access(20), "bridged"),
        (access(10), Vlan(), Vlan(), "bridged"),
        (Vlan(), Vlan(), access(10), "bridged"),
        (Vlan(), Vlan(trunks=frozenset([20])), Vlan(), "bridged"),
    ],
)
def test_a_flow_is_metered_and_gets_a_label_only_within_one_vlan(first, between, last, fate):
    vlans = {FABRIC.port_of("a"): first, FABRIC.ports[2]: between, FABRIC.port_of("c"): last}
    switches = installed([Flow("f", "a", "c")], replace(FABRIC, vlans=vlans))
    assert switches.send("a", "c")[0] == fate and rate_of(switches, "a", "c") == 10
    assert switches.send("c", "a")[0] == "bridged"
