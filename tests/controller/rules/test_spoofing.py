"""No host's packets pass for those of another's flow, where that has no label and filters repeat its match."""

from dataclasses import replace
from ipaddress import IPv4Network
from itertools import permutations

import pytest
from table_model import Switches

from fairmeter import Flow, Host, Link, Network, Scenario
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Attachment, Fabric
from fairmeter.controller._rules._tables import BEST_EFFORT, Tables

GATEWAY_MAC = "02:00:00:00:00:99"
HOSTS = {
    "h1": Attachment("s1", 1, (IPv4Network("10.0.0.1"),)),
    "h2": Attachment("s1", 2, (IPv4Network("10.0.0.2"),)),
    "unnumbered": Attachment("s1", 3, ()),
    "gateway": Attachment("s1", 4, (IPv4Network("0.0.0.0/0"),)),
    "twin": Attachment("s2", 2, (IPv4Network("10.0.0.1"),)),
    "h3": Attachment("s2", 1, (IPv4Network("10.0.0.3"),)),
}


def switches_for(hosts, pairs):
    fabric = Fabric({"s1": 1, "s2": 2}, ((1, 100), (2, 100)), hosts, forwarding="existing")
    network = Network([Link("s1", "s2", 100)], [Host(name, host.switch, 100) for name, host in hosts.items()])
    allocation = Scenario(network, [Flow(f"{src}-{dst}", src, dst) for src, dst in pairs]).allocate()
    switches = Switches(fabric)
    switches.update_to(compile_tables(allocation, fabric, {}, Tables(), "queue")[0])
    return switches


def fate(switches, host, address, mac="02:00:00:00:00:01"):
    """Say what the first switch does with a host's packet to h3 that has this source."""
    dpid, in_port = switches.fabric.port_of(host)
    addresses = {"eth_src": mac, "eth_dst": "02:00:00:00:00:03", "ipv4_src": address, "ipv4_dst": "10.0.0.3"}
    rule = switches._look_up(dpid, {"in_port": in_port, "eth_type": 0x800, "reg7": 0, **addresses})
    if rule is None:
        return "best effort"
    return "metered" if rule.meter else "dropped"


@pytest.mark.parametrize("gateway_mac", [None, GATEWAY_MAC])
def test_only_a_host_that_has_an_address_may_send_with_it(gateway_mac):
    hosts = HOSTS | {"gateway": replace(HOSTS["gateway"], mac=gateway_mac)}
    switches = switches_for(hosts, [("h1", "h3"), ("gateway", "h3")])
    assert {host: fate(switches, host, "10.0.0.1") for host in hosts} == {
        **dict.fromkeys(hosts, "dropped"),
        "h1": "metered",
        "twin": "best effort",
    }
    assert fate(switches, "gateway", "10.0.0.1", GATEWAY_MAC) == "dropped"
    assert fate(switches, "gateway", "192.0.2.1", GATEWAY_MAC) == "metered"
    assert fate(switches, "h2", "192.0.2.1", GATEWAY_MAC) == "dropped"
    # A host within the gateway's prefix is not taken for it, even by a filter, which does not see the port.
    assert fate(switches, "h2", "10.0.0.2") == fate(switches, "gateway", "10.0.0.2") == "best effort"


def test_all_pairs_of_many_hosts_need_few_rules():
    hosts = {f"h{number}": Attachment("s1", number, (IPv4Network(f"10.0.0.{number}"),)) for number in range(1, 31)}
    switches = switches_for(hosts, permutations(hosts, 2))
    assert sum(rule.kind == BEST_EFFORT for rule in switches.tables.rules.values()) < 3000  # of 25,230 triples
    assert [fate(switches, "h1", f"10.0.0.{number}") for number in (1, 2, 30, 31)] == [
        "metered",
        "dropped",
        "dropped",
        "best effort",
    ]
