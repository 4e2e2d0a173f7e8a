"""Overlapping matches, against a count of packets and the rules that are really compiled."""

import random
from collections import Counter
from ipaddress import IPv4Address, IPv4Network
from itertools import combinations, product

from fairmeter import InputError
from fairmeter.controller._rules._tables import SUBFLOW, flow_id
from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._desired import build_desired_state
from fairmeter.controller.service._schema import FlowSpec
from fairmeter.controller.service._store import StoredState

CONFIG = """
switches: [{name: s, dpid: 1}]
hosts:
  - {name: a, switch: s, port: 1, addresses: 10.0.0.0/31, capacity: 10}
  - {name: b, switch: s, port: 2, addresses: 10.0.1.0/31}
"""
PROTOCOLS = {"tcp": 6, "udp": 17, "other": 47}
PORTS = {None: {4, 5, 9}, "4-5": {4, 5}, 4: {4}, 5: {5}}
SOURCES = ["10.0.0.0", "10.0.0.1"]
TARGETS = ["10.0.1.0", "10.0.1.1"]


def random_match(rng):
    protocol = rng.choice([None, "tcp", "tcp", "udp"])
    src = rng.choice([None, None, *SOURCES])
    dst = rng.choice([None] * 6 + TARGETS)
    return {"src": src, "dst": dst, "protocol": protocol, "dst_port": rng.choice(list(PORTS)) if protocol else None}


def packets(match):
    fields = (("src", SOURCES), ("dst", TARGETS), ("protocol", PROTOCOLS))
    return set(product(*([match[key]] if match[key] else every for key, every in fields), PORTS[match["dst_port"]]))


def rule_matches(rule, packet):
    src, dst, protocol, port = packet
    header = {"ipv4_src": src, "ipv4_dst": dst, "ip_proto": PROTOCOLS[protocol], f"{protocol}_dst": port}
    for field, wanted in rule.key.match:
        if field.startswith("ipv4"):
            agrees = IPv4Address(header[field]) in IPv4Network(wanted)
        elif isinstance(wanted, tuple):
            agrees = field in header and header[field] & wanted[1] == wanted[0]
        else:
            agrees = field in ("eth_type", "in_port") or header.get(field) == wanted
        if not agrees:
            return False
    return True


def test_each_packet_goes_to_its_narrowest_flow_or_the_flows_are_refused(tmp_path):
    (tmp_path / "net.yaml").write_text(CONFIG)
    config = load_config(tmp_path / "net.yaml")
    rng = random.Random(1)
    verdicts = Counter()
    for _ in range(800):
        matches = {name: random_match(rng) for name in "xyz"}
        sets = {name: packets(match) for name, match in matches.items()}
        inner = {name: [other for other in sets if sets[other] < sets[name]] for name in sets}
        unordered = any(a & b and not (a < b or b < a) for a, b in combinations(sets.values(), 2))
        exclusive = {name: sets[name].difference(*(sets[other] for other in inner[name])) for name in sets}
        if unordered:
            expected = "unordered"
        elif all(exclusive.values()):
            expected = "fine"
        else:
            expected = "shadowed"
        verdicts[expected] += 1
        flows = [FlowSpec(name=name, src="a", dst="b", match=match) for name, match in matches.items()]
        try:
            desired = build_desired_state(config, StoredState(flows=flows))
        except InputError as error:
            assert expected == ("shadowed" if "no packet would reach" in str(error) else "unordered"), matches
            continue
        assert expected == "fine", matches
        assert desired.yields_to == {name: others for name, others in inner.items() if others}
        rules = [rule for rule in desired.tables.rules.values() if rule.kind == SUBFLOW]
        for name in exclusive:
            for packet in exclusive[name]:
                best, *rest = sorted(
                    (rule for rule in rules if rule_matches(rule, packet)), key=lambda r: -r.key.priority
                )
                assert best.flow == flow_id(name) and all(rule.key.priority < best.key.priority for rule in rest)
    assert len(verdicts) == 3, verdicts
