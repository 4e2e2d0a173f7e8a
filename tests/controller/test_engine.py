"""The whole engine on fake switches, stepped by hand."""

import pickle
import time
from dataclasses import replace
from ipaddress import IPv4Network
from itertools import count

import pytest
from fake_switches import FakeSwitches
from pytest import approx
from support import triangle
from table_model import fabric_of

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.controller._intent import Intent
from fairmeter.controller._qdiscs._manager import QdiscManager
from fairmeter.controller._rules._diff import Change
from fairmeter.controller._rules._fabric import Attachment, Fabric, Selector, Vlan
from fairmeter.controller._rules._tables import HAND_BACK, OWNER, Meter, Rule, RuleKey
from fairmeter.controller._status import MeterCount

A_TO_B = {}
A_TO_C = {"dst": "c"}
C_TO_B = {"src": "c"}
FABRIC = fabric_of(triangle().network)


class Rig:
    """An engine and its switches, under a clock that jumps."""

    def __init__(self, monkeypatch, fabric=FABRIC):
        self.switches = FakeSwitches(fabric)
        self.model = self.switches.model
        self.engine = self.switches.new_engine()
        self._versions = count(1)
        self._now = time.monotonic()
        monkeypatch.setattr(time, "monotonic", lambda: self._now)

    def submit(self, scenario, **settings):
        intent = Intent(scenario, self.switches.fabric, headroom=0, **settings)
        self.engine.submit(intent, next(self._versions))
        return self.step()

    def step(self, seconds=0.0):
        """Let some time pass, reconcile once, and return the status."""
        self._now += seconds
        self.due_in = self.engine.reconcile() - self._now
        return self.engine.status

    def restart(self):
        status = self.engine.status
        self.engine = self.switches.new_engine()
        self.engine.inherit(status)

    def take_changes(self):
        changes = [(change.action, type(change.entry).__name__) for change in self.switches.changes]
        self.switches.changes.clear()
        return changes

    def path(self, src, dst):
        fate, _, exits = self.model.send(src, dst)
        assert fate == "delivered"
        return "".join(self.switches.fabric.names[dpid] for dpid, _ in exits)


@pytest.fixture
def rig(monkeypatch):
    return Rig(monkeypatch)


def is_meter(change):
    return isinstance(change.entry, Meter)


def test_an_intent_becomes_meters_and_a_status(rig):
    status = rig.submit(triangle({"demand": 2}, A_TO_C))
    assert (status.version, status.policy, status.errors) == (1, "maxmin", ())
    assert status.rates == {"f1": 2, "f2": 6}
    assert [rig.switches.rate("a", dst) for dst in "bc"] == [2, 6]
    assert status.changes == len(rig.switches.changes)


def test_only_the_difference_is_sent(rig):
    rig.submit(triangle({"demand": 2}, A_TO_C))
    rig.take_changes()
    assert rig.submit(triangle({"demand": 2}, A_TO_C)).version == 2
    assert rig.take_changes() == []
    rig.submit(triangle({"demand": 3}, A_TO_C))
    assert rig.take_changes() == [("modify", "Meter")]
    assert rig.switches.rate("a", "b") == 3


def test_intents_that_arrive_together_cost_one_reconcile(rig):
    rig.engine.submit(Intent(triangle({"demand": 1}), FABRIC), 0)
    assert rig.submit(triangle({"demand": 2})).serial == 1
    assert [change.entry.rate for change in rig.switches.changes if is_meter(change)] == [2000]


@pytest.mark.parametrize("forwarding", ["fairmeter", "existing"])
def test_every_kind_of_rule_reads_back_as_it_was_written(monkeypatch, forwarding):
    gateway = replace(FABRIC.attachments["c"], addresses=(IPv4Network("0.0.0.0/0"),), mac=None)
    rig = Rig(monkeypatch, replace(FABRIC, attachments={**FABRIC.attachments, "c": gateway}, forwarding=forwarding))
    scenario = triangle(A_TO_B, A_TO_C, {"src": "b", "dst": "a", "demand": 0})
    first = rig.submit(scenario, selectors={"f1": Selector(protocol="udp", dst_port=(8, 0xFFF8))})
    assert not first.errors
    outputs = {rule.output for rule in rig.model.tables.rules.values()}
    assert (HAND_BACK in outputs) == (forwarding == "existing")
    assert rig.step(5) == first  # a poll that finds nothing publishes nothing
    assert 0 < rig.due_in <= 2


def test_a_link_failure_moves_the_flow_and_the_old_path_outlasts_its_packets(rig):
    rig.submit(triangle(A_TO_B))
    (old_label,) = rig.model.tables.by_label
    rig.switches.set_link("a", "b", up=False)
    assert rig.step().links_down == (0,)
    assert rig.path("a", "b") == "acb"
    assert old_label in rig.model.tables.by_label
    rig.step(3)
    assert old_label not in rig.model.tables.by_label
    rig.switches.set_link("a", "b", up=True)
    assert rig.step().links_down == ()
    assert rig.path("a", "b") == "ab"


def test_hosts_are_probed_when_the_spanning_tree_changes(monkeypatch):
    hosts = {name: replace(host, mac=None) for name, host in FABRIC.attachments.items()}
    rig = Rig(monkeypatch, replace(FABRIC, attachments=hosts))
    rig.submit(triangle(A_TO_B))
    assert not rig.switches.frames
    rig.switches.set_link("a", "b", up=False)
    rig.step()
    asked = {port: frame[38:42] for port, frame in rig.switches.frames}
    assert asked == {FABRIC.port_of(name): host.addresses[0][0].packed for name, host in hosts.items()}


def test_a_host_whose_port_is_down_gets_nothing(rig):
    rig.submit(triangle({"minimum": 1}, A_TO_C))
    rig.switches.set_port(FABRIC.port_of("b"), up=False)
    status = rig.step()
    assert (status.cut_off, status.unmet, status.rates) == ({"b"}, ("f1",), {"f1": 0, "f2": 6})
    assert rig.engine.describe()["flows"][0]["reason"] == "It gets nothing: the link to b is down."


def test_details_of_a_policys_own_classes_can_be_sent_to_another_process(rig, tmp_path):
    policy = tmp_path / "counting.py"
    policy.write_text(
        "from collections import defaultdict\n"
        "from fairmeter import Allocation, Allocator, Evidence\n"
        "class Counts(Evidence):\n"
        "    def details(self, allocation):\n"
        "        return {'counts': defaultdict(lambda: 0, rounds=1)}\n"
        "class Counting(Allocator):\n"
        "    def allocate(self, problem):\n"
        "        return Allocation(problem.routing, [1], evidence=Counts())\n"
    )
    rig.submit(triangle({}, policy=str(policy)))
    rig.step()
    assert pickle.loads(pickle.dumps(rig.engine.describe()))["details"] == {"counts": {"rounds": 1}}


def test_a_refused_meter_holds_only_its_flow_and_is_tried_again(rig):
    rig.switches.refuse = lambda change: is_meter(change) and change.dpid == FABRIC.dpids["a"]
    status = rig.submit(triangle(A_TO_B, C_TO_B))
    assert status.errors == ("flow f1: switch a did not add a meter: OFPMMFC_OUT_OF_METERS(10)",)
    assert (status.pending, status.rates) == (("f1",), {"f2": 6})
    assert [rig.switches.rate(src, "b") for src in "ac"] == [None, 6]
    rig.switches.refuse = lambda change: False
    status = rig.step(1)
    assert (status.errors, status.pending, rig.switches.rate("a", "b")) == ((), (), 6)


def test_a_switch_without_meters_is_named(rig):
    rig.switches.meterless.add("a")
    status = rig.submit(triangle(A_TO_B))
    assert status.errors == ("flow f1: switch a did not add a meter: it has no support for meters",)


def test_a_switch_that_refuses_everything_does_not_hold_up_the_others(rig):
    rig.switches.refuse = lambda change: change.dpid == FABRIC.dpids["a"]
    status = rig.submit(triangle(A_TO_B, C_TO_B))
    assert any("switch a did not add a rule: OFPFMFC_TABLE_FULL" in error for error in status.errors)
    assert status.rates == {"f2": 6}
    assert rig.switches.rate("c", "b") == 6


def test_a_flow_keeps_its_rate_while_its_switch_is_disconnected(rig):
    rig.submit(triangle({"demand": 1}, {**C_TO_B, "demand": 1}))
    rig.switches.disconnect("a")
    status = rig.submit(triangle({"demand": 2}, {**C_TO_B, "demand": 2}))
    assert (status.disconnected, status.pending, status.rates) == (("a",), ("f1",), {"f1": 1, "f2": 2})
    assert [rig.switches.rate(src, "b") for src in "ac"] == [1, 2]
    rig.switches.connect("a")
    status = rig.step()
    assert (status.disconnected, status.pending, rig.switches.rate("a", "b")) == ((), (), 2)


def test_a_switch_that_disconnects_during_an_update_is_reported(rig):
    def disconnect_a(change):
        if change.dpid == FABRIC.dpids["a"]:
            rig.switches.disconnect("a")
        return False

    rig.switches.refuse = disconnect_a
    status = rig.submit(triangle(A_TO_B, C_TO_B))
    assert (status.disconnected, status.errors, status.rates) == (("a",), (), {"f2": 6})


def test_a_switch_that_comes_back_empty_is_filled_and_that_is_no_drift(rig):
    rig.submit(triangle(A_TO_B))
    tables = rig.model.tables
    rig.switches.disconnect("a")
    rig.switches.wipe("a")
    rig.switches.connect("a")
    assert rig.step().drifts == 0
    assert rig.model.tables == tables


def test_a_failing_policy_leaves_the_last_good_allocation(rig):
    rig.submit(triangle({"demand": 2}))
    status = rig.submit(triangle({"demand": 3}, policy="no-such-policy"))
    assert "no-such-policy" in status.errors[0]
    assert (status.version, status.rates, rig.switches.rate("a", "b")) == (2, {"f1": 2}, 2)


def test_links_take_their_new_capacity_even_if_the_policy_fails(rig, monkeypatch):
    rig.submit(triangle(A_TO_B))
    shaped_to = []

    def record(self, intent, devices, **options):
        shaped_to.append(intent.scenario.network.links[0].capacity)

    monkeypatch.setattr(QdiscManager, "reconcile_ports", record)
    assert rig.submit(triangle(A_TO_B, capacity=2, policy="no-such-policy")).errors
    assert shaped_to == [2]


def test_a_new_engine_takes_over_without_a_change(rig):
    scenario = triangle(A_TO_B, A_TO_C, policy="maxmin-multipath")
    rates = rig.submit(scenario).rates
    rig.take_changes()
    rig.restart()
    status = rig.submit(scenario)
    assert (status.rates, status.drifts, rig.take_changes()) == (rates, 0, [])


def test_cookies_labels_and_meter_ids_stay_as_releases_left_them(monkeypatch):
    """The values are those of examples/controller/two-bridges.yaml. Other ones would disturb traffic at an upgrade."""
    hosts = {
        "s1": Attachment("s1", 1, (IPv4Network("10.0.0.1"),)),
        "s2": Attachment("s2", 1, (IPv4Network("10.0.0.3"),)),
    }
    rig = Rig(monkeypatch, Fabric({"s1": 1, "s2": 2}, ((1, 10), (2, 10)), hosts))
    label = "fa:1e:d7:b1:e5:d3"
    ingress = (("eth_type", 0x800), ("in_port", 1), ("ipv4_dst", "10.0.0.3"), ("ipv4_src", "10.0.0.1"))
    stored = [
        Meter((1, 32768), 9900, 9900),
        Rule(RuleKey(1, 1128, ingress), 0xFA1EACECFE733E00, output=10, label=label, meter=32768),
        Rule(RuleKey(2, 2000, (("eth_src", label), ("in_port", 10))), 0xFA1E6706D7B1E5D3, output=1),
    ]
    rig.submit(Scenario(Network([Link("s1", "s2", 9.9)]), [Flow("backup", "s1", "s2")]))
    assert set(stored) <= {change.entry for change in rig.switches.changes}


def test_takeover_deletes_our_stale_rules_and_leaves_those_of_others(rig):
    stale = Rule(RuleKey(1, 132, (("eth_type", 0x806),)), OWNER, output=1)
    foreign = Rule(RuleKey(1, 99, ()), cookie=0)
    foreign_meter = Meter((1, 7), 500, 50)
    for entry in (stale, foreign, foreign_meter):
        rig.model.apply(Change("add", entry))
    rig.submit(triangle(A_TO_B))
    assert stale.key not in rig.model.tables.rules
    rig.engine.withdraw(timeout=0)
    rig.step()
    assert [*rig.model.tables.rules.values(), *rig.model.meters.values()] == [foreign, foreign_meter]


def test_counters_outlast_a_modification_and_a_deletion(rig):
    rig.submit(triangle({"demand": 2}))
    rig.switches.offer("a", "b", 5000, dropped=1000)
    assert rig.engine.read_meters()[1] == {"f1": MeterCount(5000, 1000, 1)}
    rig.switches.offer("a", "b", 2000)
    rig.submit(triangle({"demand": 3}))  # which zeroes the switch's counters
    rig.switches.offer("a", "b", 3000)
    reading = rig.engine.read_traffic()
    assert reading.flows == {"f1": MeterCount(10_000, 1000, 1)}
    assert reading.ports[FABRIC.port_of("a")].received == 10_000
    assert reading.ports[FABRIC.port_of("b")].sent == 9000
    rig.switches.offer("a", "b", 500)
    rig.submit(triangle())
    assert rig.engine.last_counts() == {"f1": MeterCount(10_500, 1000, 1)}
    assert rig.engine.last_counts() == {}


def test_a_live_policy_learns_demands_from_the_meters(rig):
    selectors = {"f1": Selector(protocol="udp", dst_port=(1, 0xFFFF)), "f2": Selector(protocol="udp")}
    status = rig.submit(triangle(A_TO_B, A_TO_B, policy="maxmin-adaptive"), selectors=selectors, round_interval=0.2)
    for _ in range(30):
        for name, port, mbps in (("f1", 1, 1), ("f2", 2, 6)):
            excess = max(0, mbps - status.rates[name])
            rig.switches.offer("a", "b", mbps * 25_000, round(excess * 25_000), udp_dst=port)
        status = rig.step(0.2)
    assert status.rates == approx({"f1": 1, "f2": 5}, abs=0.3)


def delete_rules(model):
    model.rules[FABRIC.dpids["b"]].clear()


def raise_meter(model):
    (meter,) = model.meters.values()
    model.apply(Change("modify", meter._replace(rate=99_999)))


def delete_meter(model):
    (meter,) = model.meters.values()
    model.apply(Change("delete", meter))


def bypass_meter(model):
    (rule,) = [rule for rule in model.tables.rules.values() if rule.meter]
    model.apply(Change("add", rule._replace(meter=None)))


def add_rule_with_our_cookie(model):
    model.apply(Change("add", Rule(RuleKey(FABRIC.dpids["c"], 5, ()), OWNER)))


@pytest.mark.parametrize(
    ("tamper", "finding"),
    [
        (delete_rules, "switch b: 9 rules deleted"),
        (raise_meter, "switch a: 1 meter altered"),
        (delete_meter, "switch a: 1 rule deleted and 1 meter deleted"),
        (bypass_meter, "switch a: 1 rule altered"),
        (add_rule_with_our_cookie, "switch c: 1 rule added"),
    ],
)
def test_drift_is_found_and_repaired(rig, tamper, finding):
    rig.submit(triangle(A_TO_B))
    rules = rig.model.tables.rules
    tamper(rig.model)
    status = rig.step(1)
    assert (status.drift, status.drifts, status.last_drifts) == ((), 1, (f"{finding} by someone else",))
    assert rig.model.tables.rules == rules
    assert rig.switches.rate("a", "b") == 6
    assert rig.step(3).drifts == 1


def test_drift_stays_in_the_status_until_it_is_repaired(rig):
    rig.submit(triangle(A_TO_B))
    raise_meter(rig.model)
    rig.switches.refuse = is_meter
    assert rig.step(1).drift == ("switch a: 1 meter altered by someone else",)
    rig.switches.refuse = lambda change: False
    assert rig.step(1).drift == ()
    assert rig.switches.rate("a", "b") == 6


def test_a_shadowing_rule_is_named_and_left_alone(rig):
    rig.submit(triangle(A_TO_B))
    foreign = Rule(RuleKey(FABRIC.dpids["a"], 5000, (("in_port", 1),)), cookie=0)
    rig.model.apply(Change("add", foreign))
    (warning,) = rig.step(1).foreign
    assert warning.startswith("switch a: a foreign rule (priority=5000,in_port=1) takes packets of flow f1")
    rig.model.apply(Change("delete", foreign))
    status = rig.step(1)
    assert (status.foreign, status.drifts) == ((), 0)


def test_a_new_vlan_takes_the_label_from_a_flow_that_would_cross_it(rig):
    rig.submit(triangle(A_TO_B))
    rig.switches.vlans[FABRIC.port_of("a")] = Vlan("access", 10)
    (warning,) = rig.step(1).path_warnings
    assert "flow f1: its ports are not all in one VLAN" in warning
    assert rig.model.send("a", "b")[0] == "bridged"
    assert rig.switches.rate("a", "b") == 6
