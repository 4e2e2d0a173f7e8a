"""What `tc` prints is read back as the queues and filters that were written."""

import pytest

from fairmeter import RunError
from fairmeter.controller._qdiscs._installer import HashTable, QueueInstaller, parse_queues
from fairmeter.controller._qdiscs._model import Filter, FilterKey, Queue, QueueChange
from fairmeter.system import tc

LENDING, IDLE = (1, 2), (1, 3)
WORDS = (("-4", 0x800, 0xFFFF), ("nexthdr+0", 0x0A000001, 0xFFFFFFFF))
OUTER = """\
qdisc htb 1: root refcnt 3 r2q 64030 default 0x20 direct_packets_stat 0 direct_qlen 1000
qdisc pfifo_head_drop 20: parent 1:20 limit 64p
qdisc htb fa1e: parent 1:10 r2q 10 default 0x10 direct_packets_stat 0 direct_qlen 1000
qdisc pfifo_head_drop 10: parent fa1e:10 limit 83p
"""
LABELS = """\
filter protocol all pref 1 u32 chain 0
filter protocol all pref 1 u32 chain 0 fh 800: ht divisor 1
filter protocol all pref 1 u32 chain 0 fh 800::800 order 2048 key ht 800 bkt 0 *flowid 1:10 not_in_hw
  match fa1e0000/ffff0000 at -8
"""
ADMITTING = """\
filter protocol all pref 1 u32 chain 0 fh 1: ht divisor 1
filter protocol all pref 1 u32 chain 0 fh 1::1 order 1 key ht 1 bkt 0 *flowid 1:10 not_in_hw
  match 00000800/0000ffff at -4
  match 0a000001/ffffffff at nexthdr+0
"""
SHARED_CLASS = "class htb fa1e:10 root leaf 10: prio 0 rate 10Gbit ceil 10Gbit burst 12500000b cburst 12500000b\n"
FLOWS = """\
class htb fa1e:102 parent fa1e:101 leaf 102: prio 0 rate 20400bit ceil 4879Kbit burst 64b cburst 9147b
class htb fa1e:101 parent fa1e:100 rate 2Mbit ceil 5Mbit burst 6250b cburst 15625b
class htb fa1e:100 root rate 1Gbit ceil 1Gbit burst 3125000b cburst 3125000b
filter protocol all pref 1 u32 chain 0
filter protocol all pref 1 u32 chain 0 fh 14: ht divisor 1
filter protocol all pref 1 u32 chain 0 fh 14::3 order 3 key ht 14 bkt 0 *flowid fa1e:102 not_in_hw
  match 00000800/0000ffff at -4
  match 0a000001/ffffffff at nexthdr+0
filter protocol all pref 1 u32 chain 0 fh 800: ht divisor 1
filter protocol all pref 1 u32 chain 0 fh 800::14 order 20 key ht 800 bkt 0 link 14: not_in_hw
  match 00000000/00000000 at 0
"""
LEAF = "qdisc pfifo_head_drop 102: parent fa1e:102 limit 8p\n"
PRINTED = OUTER + LEAF + LABELS + ADMITTING + SHARED_CLASS + FLOWS + OUTER + LABELS + SHARED_CLASS


def test_classes_are_read_parents_first_and_without_the_shared_one():
    found, _ = parse_queues(PRINTED, [LENDING, IDLE])
    assert list(found.queues.items()) == [
        ((LENDING, 0x100), Queue(1000, 1000, burst=0, limit=0)),
        ((LENDING, 0x101), Queue(2, 5, burst=0, limit=0, parent=0x100)),
        ((LENDING, 0x102), Queue(pytest.approx(0.0204), pytest.approx(4.879), burst=0, limit=8, parent=0x101)),
    ]


def test_filters_are_read_with_their_priorities_and_slots():
    found, tables = parse_queues(PRINTED, [LENDING, IDLE])
    assert found.filters == {
        FilterKey(LENDING, 1999, WORDS, admits=True): Filter(0x10, slot=0),
        FilterKey(LENDING, 1990, WORDS): Filter(0x102, slot=4097),
    }
    assert tables == {HashTable(LENDING, True, 1), HashTable(LENDING, False, 0x14)}


def test_a_port_that_printed_nothing_is_an_error():
    with pytest.raises(RunError, match="no root qdisc"):
        parse_queues(OUTER + LABELS + SHARED_CLASS, [LENDING, IDLE])


def test_a_filter_that_was_read_is_written_under_the_same_handle_and_in_the_same_table(monkeypatch):
    monkeypatch.setattr(tc, "batch", lambda commands: PRINTED)
    commands = []
    installer = QueueInstaller(commands.extend)
    installer.reset({LENDING: "a", IDLE: "b"})
    key = FilterKey(LENDING, 1990, WORDS)
    installer.apply([QueueChange("set", key, installer.installed.filters[key])])
    assert commands == [
        "filter replace dev a parent fa1e: protocol all prio 1 handle 14::3 u32 ht 14: "
        "match u32 0x800 0xffff at -4 match u32 0xa000001 0xffffffff at nexthdr+0 flowid fa1e:102"
    ]


def test_after_a_failure_nothing_is_written_until_the_ports_are_read_again(monkeypatch):
    monkeypatch.setattr(tc, "batch", lambda commands: PRINTED)
    calls = []

    def refuse(commands):
        calls.append(commands)
        raise RunError("no")

    installer = QueueInstaller(refuse)
    installer.reset({LENDING: "a", IDLE: "b"})
    change = QueueChange("set", (IDLE, 0x100), Queue(1, 1, 64, 8))
    installer.apply([change])
    installer.apply([change._replace(key=(IDLE, 0x101))])
    assert (len(calls), installer.errors) == (1, ["the queues could not be changed: no"])
    installer.reset({LENDING: "a", IDLE: "b"})
    assert not installer.errors
    assert change.key not in installer.installed.queues
