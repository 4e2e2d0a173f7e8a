"""Ports are brought to their shapes with the least disturbance, and others' changes are told from ours."""

import socket
import struct

import pytest

from fairmeter import RunError
from fairmeter.controller._intent import Impairment, Shaping
from fairmeter.controller._qdiscs._drift import QdiscDrift
from fairmeter.controller._qdiscs._ports import PortShaper, QdiscSnapshot
from fairmeter.controller._qdiscs._shaping import LinkSizing, is_fairmeter_tree
from fairmeter.system import netlink
from fairmeter.system.netlink import RTM_DELQDISC, RTM_NEWQDISC, TC_H_ROOT, TcEvent, TcMonitor

PORT = (7, 1)
RTM_NEWTCLASS = 40
DELAY = Impairment(delay=0.01)


def qdisc(kind, handle, **options):
    return {"kind": kind, "handle": handle, "options": options}


INNER = [qdisc("pfifo_head_drop", "20:"), qdisc("htb", "fa1e:", r2q=10), qdisc("pfifo_head_drop", "10:")]
PLAIN_TREE = [qdisc("htb", "1:", r2q=0xFA1E), *INNER]
NETEM_TREE = [qdisc("netem", "2:", limit=1_000_000), qdisc("htb", "1:", r2q=10), *INNER]
TBF = [qdisc("tbf", "8001:", rate=500_000)]


def snapshot_of(qdiscs):
    """Return a snapshot of one device, `eth`."""
    snapshot = QdiscSnapshot()
    snapshot.macs = {"eth": "02:00:00:00:00:01"}
    snapshot.qdiscs = {"eth": qdiscs} if qdiscs else {}
    snapshot.outdated = set()
    return snapshot


def shaping_of(capacity=10, impairment=None, **fields):
    return Shaping({PORT: LinkSizing(0.01).port_shape("eth", capacity, impairment)}, **fields)


def commands_for(shaping, qdiscs, dirty=frozenset()):
    """Return what a controller that has just started does to a port, as one text."""
    commands = []
    PortShaper(commands.extend).reconcile(shaping, snapshot_of(qdiscs), dirty)
    return "\n".join(commands)


@pytest.mark.parametrize(
    ("qdiscs", "expected"),
    [
        (PLAIN_TREE, True),
        (NETEM_TREE, True),
        ([qdisc("pfifo", "fff:")], True),
        ([], False),
        (TBF, False),
        ([qdisc("htb", "1:", r2q=10)], False),
        ([qdisc("netem", "2:", limit=1_000_000)], False),
        ([qdisc("netem", "2:", limit=1000), *NETEM_TREE[1:]], False),  # ours, which the user changed in place
    ],
)
def test_our_qdiscs_are_recognised(qdiscs, expected):
    assert is_fairmeter_tree(qdiscs) == expected


@pytest.mark.parametrize(
    ("qdiscs", "impairment", "rebuilt"),
    [
        ([], None, True),
        (PLAIN_TREE, None, False),
        (NETEM_TREE, DELAY, False),
        (PLAIN_TREE, DELAY, True),
        (NETEM_TREE, None, True),
        (PLAIN_TREE[:2], None, True),
    ],
)
def test_a_tree_is_rebuilt_only_if_it_cannot_be_adjusted(qdiscs, impairment, rebuilt):
    commands = commands_for(shaping_of(impairment=impairment), qdiscs)
    assert ("root handle fff:" in commands) == rebuilt
    assert ("filter" in commands) == rebuilt
    assert "classid 1:1 htb rate 10000000bit" in commands
    assert ("netem delay 10000us" in commands) == bool(impairment)


def test_a_dirty_port_loses_its_filters_and_keeps_its_packets():
    commands = commands_for(shaping_of(), PLAIN_TREE, dirty={"eth"})
    assert (commands.count("filter del"), commands.count("filter add")) == (2, 6)
    assert "root" not in commands


def test_capacity_and_loss_change_in_place_and_only_when_they_differ():
    commands = []
    shaper = PortShaper(commands.extend)
    assert shaper.reconcile(shaping_of(10, DELAY), snapshot_of([])) == {"eth"}
    commands.clear()
    shaper.reconcile(shaping_of(10, DELAY), snapshot_of(NETEM_TREE))
    assert not commands
    assert not shaper.reconcile(shaping_of(4, DELAY._replace(loss=2)), snapshot_of(NETEM_TREE))
    text = "\n".join(commands)
    assert "classid 1:1 htb rate 4000000bit" in text and "loss 2.000000%" in text
    assert "fff:" not in text and "filter" not in text


def test_someone_elses_qdisc_is_replaced_only_if_the_intent_says_so():
    commands = []
    shaper = PortShaper(commands.extend)
    shaper.reconcile(shaping_of(), snapshot_of(TBF))
    assert (commands, shaper.foreign, shaper.shaped) == ([], {"eth": "tbf"}, {})
    shaper.reconcile(shaping_of(take_over=frozenset({"eth"})), snapshot_of(TBF))
    assert commands and not shaper.foreign and "eth" in shaper.shaped


def test_a_port_is_not_counted_as_shaped_if_tc_failed():
    def refuse(commands):
        raise RunError("no")

    shaper = PortShaper(refuse)
    with pytest.raises(RunError):
        shaper.reconcile(shaping_of(), snapshot_of([]))
    assert not shaper.shaped


CLASS_CHANGED = TcEvent("eth", 0xFA1E0100, 0xFA1E0000, RTM_NEWTCLASS)
TOP_CLASS_CHANGED = TcEvent("eth", 0x10001, TC_H_ROOT, RTM_NEWTCLASS)
ROOT_DELETED = TcEvent("eth", 0x10000, TC_H_ROOT, RTM_DELQDISC)
REPORT = [(7, "the queues of eth changed")]


def drift_after(*events, grace):
    drift = QdiscDrift()
    drift.record(events, {"eth": PORT}, now=10, grace=grace)
    return drift


@pytest.mark.parametrize(("event", "grace"), [(CLASS_CHANGED, 1), (TOP_CLASS_CHANGED, 1), (ROOT_DELETED, 0)])
def test_a_change_is_reported_once_and_is_due_at_once(event, grace):
    drift = drift_after(event, event, grace=grace)
    assert (drift.dirty, drift.take_drift(), drift.take_drift()) == ({"eth"}, REPORT, [])


def test_ingress_and_other_devices_are_no_drift():
    ingress = TcEvent("eth", 0xFFFF0000, 0xFFFFFFF1, RTM_NEWQDISC)
    drift = drift_after(ingress, CLASS_CHANGED._replace(device="other"), grace=0)
    assert (drift.dirty, drift.take_drift()) == (set(), [])


@pytest.mark.parametrize(("qdiscs", "report"), [([], REPORT), (TBF, [])])
def test_a_deleted_root_waits_for_the_users_own_qdisc(qdiscs, report):
    drift = drift_after(CLASS_CHANGED, ROOT_DELETED, grace=1)
    drift.release(10.9, snapshot_of(qdiscs))
    assert (drift.dirty, drift.take_drift()) == (set(), [])
    drift.release(11, snapshot_of(qdiscs))
    assert (drift.dirty, drift.take_drift()) == ({"eth"}, report)


def test_the_monitor_ignores_our_own_process():
    def notification(sender, handle):
        body = struct.pack("=4xiII4x", socket.if_nametoindex("lo"), handle, TC_H_ROOT)
        return struct.pack("=IHHII", 16 + len(body), RTM_NEWQDISC, 0, 0, sender) + body

    kernel, receiver = socket.socketpair(type=socket.SOCK_DGRAM)
    receiver.setblocking(False)
    monitor = TcMonitor()
    monitor.close()
    monitor._socket = receiver
    with kernel, receiver:
        kernel.send(notification(sender=41, handle=1) + notification(sender=42, handle=2))
        monitor.receive(ignored_pid=41)
    assert monitor.take() == ([TcEvent("lo", 2, TC_H_ROOT, RTM_NEWQDISC)], False)
    assert monitor.take() == ([], False)


def test_the_fingerprint_of_our_namespace_has_its_interfaces():
    links, _ = netlink.fingerprint([])
    assert any(b"lo\0" in attributes for _, attributes in links)
