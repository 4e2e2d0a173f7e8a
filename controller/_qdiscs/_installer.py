"""Writes the flows' queues and filters with `tc`, and reads them back from what `tc` prints.

The filters of one priority have a `u32` hash table of their own, or two if there are many. The root table links to
these in order: first that of the labels, and then those of unlabelled flows, so that the narrowest takes a packet, as
it does in the switch.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from fairmeter._errors import RunError
from fairmeter.controller._qdiscs._model import (
    LABEL_FILTER_PRIORITY,
    QUEUE_NUMBERS,
    Filter,
    FilterKey,
    Queue,
    QueueChange,
    Queues,
)
from fairmeter.controller._qdiscs._shaping import LINK_QDISC, SUBFLOW_QDISC, htb_class, leaf_command, u32_matches
from fairmeter.controller._rules._fabric import Port, QueueKey
from fairmeter.controller._rules._packet_words import MAX_TAGS, TAG_BYTES, tag_words
from fairmeter.controller._rules._postponed import Postponed
from fairmeter.system import tc

_NODES_PER_TABLE = 4095
_TABLES_PER_PRIORITY = 2
_ROOT_TABLE = 0x800
_IPV4_HEADER_LENGTH = "offset at 0 mask 0x0f00 shift 6"  # which `nexthdr` then stands for

# `tc` prints no JSON for htb's classes, and none that is valid for `u32`.
_ROOT_QDISC = re.compile(r"^qdisc \w+ \w+: root", re.MULTILINE)
_CLASS = re.compile(
    rf"class htb {SUBFLOW_QDISC:x}:(?P<number>\w+) (?:root|parent {SUBFLOW_QDISC:x}:(?P<parent>\w+)).*"
    r" rate (?P<rate>\S+) ceil (?P<ceiling>\S+)"
)
_LEAF = re.compile(rf"qdisc pfifo_head_drop \w+: parent {SUBFLOW_QDISC:x}:(\w+) limit (\d+)p")
_FILTER_START = re.compile(r"^(?=filter )", re.MULTILINE)
_FILTER = re.compile(r"filter .* fh (?P<table>\w+):(?::(?P<node>\w+))? (?:.*flowid \w+:(?P<queue>\w+))?")
_WORD = re.compile(r" +match (\w{8})/(\w{8}) at (\S+)")


class HashTable(NamedTuple):
    """A `u32` hash table on a port. `admits` is that of its filters."""

    port: Port
    admits: bool
    number: int


class QueueInstaller:
    """Installs queues by `tc` commands that it gives to `run`, and knows which are `installed`. It is for one thread.

    After a failure, which `errors` names, it does nothing more until it is `reset`.
    """

    def __init__(self, run: Callable[[list[str]], None]) -> None:
        self.installed = Queues()
        self.errors: list[str] = []
        self._run = run
        self._devices: Mapping[Port, str] = {}
        self._tables: set[HashTable] = set()
        self._garbage: Postponed[QueueChange] = Postponed()

    def reset(self, devices: Mapping[Port, str]) -> None:
        """Forget everything, and read some shaped ports. It touches only those from now on."""
        self.installed = Queues()
        self.errors = []
        self._devices = devices
        self._tables = set()
        self._garbage.drop()
        self.read(devices.keys())

    def read(self, ports: Set[Port]) -> None:
        """Read again what some of its ports hold."""
        devices = {port: device for port, device in self._devices.items() if port in ports}
        if not devices:
            return
        try:
            printed = tc.batch(command for device in devices.values() for command in show_commands(device))
            found, tables = parse_queues(printed, list(devices))
        except RunError as error:
            self.errors.append(f"the queues could not be read: {error}")
            return
        queues = {key: queue for key, queue in self.installed.queues.items() if key[0] not in ports}
        filters = {key: entry for key, entry in self.installed.filters.items() if key.port not in ports}
        self.installed = Queues(queues | found.queues, filters | found.filters)
        self._tables = {table for table in self._tables if table.port not in ports} | tables
        self._garbage.drop(lambda change: change.key[0] in ports)

    def apply(self, changes: Sequence[QueueChange]) -> None:
        """Make some changes in order, and wait for them."""
        if self.errors or not changes:
            return
        commands = []
        for action, key, entry in changes:
            if isinstance(key, FilterKey):
                assert isinstance(entry, Filter)
                commands += self._change_filter(key, entry, delete=action == "delete")
            else:
                assert isinstance(entry, Queue)
                commands += self._change_queue(key, entry, delete=action == "delete")
        try:
            self._run(commands)
        except RunError as error:
            self.errors.append(f"the queues could not be changed: {error}")

    def postpone(self, garbage: Sequence[QueueChange]) -> None:
        """Replace the changes that wait until the packets in their queues have left."""
        self._garbage.replace(garbage, time.monotonic())

    @property
    def next_cleanup(self) -> float:
        """When `clean_up` next has something to do, on the monotonic clock."""
        return self._garbage.next_due

    def clean_up(self) -> None:
        """Make the postponed changes that are due."""
        self.apply(self._garbage.take_due(time.monotonic()))

    def _change_queue(self, key: QueueKey, queue: Queue, *, delete: bool) -> list[str]:
        """Record a change to a queue, and return its commands."""
        port, number = key
        device = self._devices[port]
        if delete:
            self.installed.queues.pop(key, None)
            return [f"class del dev {device} classid {SUBFLOW_QDISC:x}:{number:x}"]
        old = self.installed.queues.get(key)
        self.installed.queues[key] = queue
        commands = []
        if old is None or old._replace(limit=queue.limit) != queue:
            commands.append(
                htb_class(
                    device,
                    queue.parent,
                    number,
                    rate=queue.rate,
                    ceiling=queue.ceiling,
                    burst=queue.burst,
                    prio=queue.prio,
                    qdisc=SUBFLOW_QDISC,
                    quantum=queue.quantum,
                    ceiling_burst=queue.ceiling_burst,
                )
            )
        old_limit = old.limit if old else 0
        if queue.limit != old_limit:
            commands.append(leaf_command(device, SUBFLOW_QDISC, number, queue.limit))
        return commands

    def _change_filter(self, key: FilterKey, entry: Filter, *, delete: bool) -> list[str]:
        """Record a change to a filter, and return its commands, after those that make its hash table if it is new."""
        page, index = divmod(entry.slot, _NODES_PER_TABLE)
        table = 1 + _TABLES_PER_PRIORITY * (LABEL_FILTER_PRIORITY - key.priority) + page
        qdisc = LINK_QDISC if key.admits else SUBFLOW_QDISC
        where = f"dev {self._devices[key.port]} parent {qdisc:x}: protocol all prio 1"
        handle = f"handle {table:x}::{index + 1:x}"
        if delete:
            self.installed.filters.pop(key, None)
            return [f"filter del {where} {handle} u32"]
        self.installed.filters[key] = entry
        commands = []
        hash_table = HashTable(key.port, key.admits, table)
        if hash_table not in self._tables:
            self._tables.add(hash_table)
            commands.append(f"filter add {where} handle {table:x}: u32 divisor 1")
            commands += [f"filter replace {where} {link}" for link in _links_to(table, key.priority)]
        words = u32_matches(key.words)
        commands.append(f"filter replace {where} {handle} u32 ht {table:x}: {words} flowid {qdisc:x}:{entry.queue:x}")
        return commands


def _links_to(table: int, priority: int) -> Iterator[str]:
    """Yield the entries of the root table that lead to the hash table of some filters with this `priority`.

    A table of labels has one for each number of VLAN tags, which shifts the frame to where the filters expect it.
    """

    def link(node: int, selector: str) -> str:
        return f"handle {_ROOT_TABLE:x}::{node:x} u32 ht {_ROOT_TABLE:x}: {selector} link {table:x}:"

    if priority != LABEL_FILTER_PRIORITY:
        yield link(table, f"match u32 0 0 {_IPV4_HEADER_LENGTH}")
        return
    for missing in range(MAX_TAGS + 1):
        has_tags = u32_matches(tag_words(MAX_TAGS - missing)) or "match u32 0 0"
        yield link(table + missing * _TABLES_PER_PRIORITY, f"{has_tags} offset plus {missing * TAG_BYTES} eat")


def show_commands(device: str) -> list[str]:
    """Return the commands that print a port's queues and filters, in the order that `parse_queues` expects."""
    return [
        f"qdisc show dev {device}",
        f"filter show dev {device} parent {LINK_QDISC:x}:",
        f"class show dev {device} parent {SUBFLOW_QDISC:x}:",
        f"filter show dev {device} parent {SUBFLOW_QDISC:x}:",
    ]


def split_by_device(printed: str, count: int) -> list[str]:
    """Split what `tc` printed for `count` devices in turn, each starting with its qdiscs."""
    sections = _ROOT_QDISC.split(printed)[1:]
    if len(sections) != count:
        raise RunError("a port has no root qdisc")
    return sections


def parse_queues(printed: str, ports: Sequence[Port]) -> tuple[Queues, set[HashTable]]:
    """Return the queues and hash tables in what `show_commands` printed for each of some ports in order.

    `tc` rounds rates and bursts, so each queue gets a burst of 0, which makes the next update set it again.
    """
    sections = split_by_device(printed, len(ports))
    found, tables = Queues(), set()
    for port, text in zip(ports, sections, strict=True):
        for number, queue in _parse_classes(text):
            found.queues[port, number] = queue
        link_part, _, subflow_part = text.partition("\nclass ")
        for admits, part in ((True, link_part), (False, subflow_part)):
            for table, head, entry in _parse_filters(part):
                tables.add(HashTable(port, admits, table))
                if not head["queue"]:  # the table's own entry
                    continue
                words = tuple((at, int(value, 16), int(mask, 16)) for value, mask, at in _WORD.findall(entry))
                rank, page = divmod(table - 1, _TABLES_PER_PRIORITY)
                slot = page * _NODES_PER_TABLE + int(head["node"], 16) - 1
                key = FilterKey(port, LABEL_FILTER_PRIORITY - rank, words, admits)
                found.filters[key] = Filter(int(head["queue"], 16), slot)
    return found, tables


def _parse_classes(text: str) -> list[tuple[int, Queue]]:
    """Return the number and the values of each flow's class on one port, parents first."""
    limits = {int(number, 16): int(limit) for number, limit in _LEAF.findall(text)}
    classes = []
    for match in _CLASS.finditer(text):
        number = int(match["number"], 16)
        if number in QUEUE_NUMBERS:
            queue = Queue(
                rate=tc.parse_rate(match["rate"]),
                ceiling=tc.parse_rate(match["ceiling"]),
                burst=0,
                limit=limits.get(number, 0),
                parent=int(match["parent"] or "0", 16),
            )
            classes.append((number, queue))
    # A port's class has no parent, a group's has no queue, and a subflow's is last.
    return sorted(classes, key=lambda pair: (bool(pair[1].parent), bool(pair[1].limit)))


def _parse_filters(text: str) -> Iterator[tuple[int, re.Match[str], str]]:
    """Yield the table's number, the matched first line and the whole text of each entry in our hash tables."""
    for entry in _FILTER_START.split(text)[1:]:
        head = _FILTER.match(entry)
        if head is None:
            continue
        table = int(head["table"], 16)
        if table < _ROOT_TABLE:
            yield table, head, entry
