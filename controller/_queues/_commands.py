"""The flows' queues and filters as `tc` commands, and back from what `tc` prints.

Filters of one priority have a `u32` table of their own, or two if there are many. The root table links to these in
order, so the narrowest flow takes a packet, as it does in the switch.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping

from fairmeter.controller._queues._model import QUEUE_NUMBERS, Filter, FilterKey, Queue, QueueChange, Queues
from fairmeter.controller._queues._shaping import SUBFLOW_QDISC, htb_class
from fairmeter.controller._rules import Port

_TOP_PRIORITY = 1999
_NODES = 4095  # in a table
_UNITS = {"": 1e-6, "K": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}
_CLASS = re.compile(
    rf"class htb {SUBFLOW_QDISC:x}:(?P<number>\w+) (?:root|parent {SUBFLOW_QDISC:x}:(?P<parent>\w+)).*"
    r" rate (?P<rate>[\d.]+)(?P<rate_unit>\w?)bit ceil (?P<ceiling>[\d.]+)(?P<ceiling_unit>\w?)bit"
)
_LEAF = re.compile(rf"qdisc pfifo_head_drop \w+: parent {SUBFLOW_QDISC:x}:(\w+) limit (\d+)p")
_FILTER = re.compile(r"filter .* fh (?P<table>\w+):(?::(?P<node>\w+))? (?:.*flowid \w+:(?P<queue>\w+))?")
_WORD = re.compile(r" +match (\w{8})/(\w{8}) at (-?\d+)")

Table = tuple[Port, bool, int]  # with whether its filters admit


def commands_for(change: QueueChange, device: str, installed: Queues, tables: set[Table]) -> list[str]:
    """The commands that make a change. A `u32` table that they make is added to `tables`."""
    action, key, entry = change
    if isinstance(key, FilterKey) and isinstance(entry, Filter):
        page, node = divmod(entry.slot, _NODES)
        table = 1 + 2 * (_TOP_PRIORITY - key.priority) + page
        shaper = 1 if key.admits else SUBFLOW_QDISC
        where = f"dev {device} parent {shaper:x}: protocol all prio 1 handle"
        if action == "delete":
            return [f"filter del {where} {table:x}::{node + 1:x} u32"]
        words = " ".join([f"match u32 {value:#x} {mask:#x} at {offset}" for offset, value, mask in key.words])
        target = f"flowid {shaper:x}:{entry.queue:x}"
        own = f"filter replace {where} {table:x}::{node + 1:x} u32 ht {table:x}: {words} {target}"
        if (key.port, key.admits, table) in tables:
            return [own]
        tables.add((key.port, key.admits, table))
        link = f"filter replace {where} 800::{table:x} u32 ht 800: match u32 0 0 link {table:x}:"
        return [f"filter add {where} {table:x}: u32 divisor 1", link, own]
    assert not isinstance(key, FilterKey) and isinstance(entry, Queue)
    number, old = key[1], installed.queues.get(key)
    if action == "delete":
        return [f"class del dev {device} classid {SUBFLOW_QDISC:x}:{number:x}"]
    commands = []
    if old is None or old._replace(limit=entry.limit) != entry:
        rate, ceiling, burst, _, parent, quantum, rank, ceiling_burst = entry
        commands.append(
            htb_class(device, parent, number, rate, ceiling, burst, rank, SUBFLOW_QDISC, quantum, ceiling_burst)
        )
    if entry.limit != (old.limit if old else 0):
        where = f"dev {device} parent {SUBFLOW_QDISC:x}:{number:x} handle {number:x}:"
        commands.append(f"qdisc replace {where} pfifo_head_drop limit {entry.limit}")
    return commands


def reading_commands(devices: Iterable[str]) -> str:
    """A batch that prints the queues and filters of some devices."""
    asks = "qdisc show dev {0}\nfilter show dev {0} parent 1:\n"
    asks += "class show dev {0} parent {1:x}:\nfilter show dev {0} parent {1:x}:\n"
    return "".join(asks.format(device, SUBFLOW_QDISC) for device in devices)


def read_queues(printed: str, ports: Mapping[Port, str]) -> tuple[Queues, set[Table]]:
    """The queues and `u32` tables in what `reading_commands` printed for some ports' devices.

    `tc` rounds rates and bursts, so each queue gets a burst of 0, which makes the next update set it again.
    """
    found, tables = Queues(), set()
    for port, text in zip(ports, re.split(r"(?m)^qdisc \w+ \w+: root", printed)[1:], strict=True):
        limits = {int(number, 16): int(limit) for number, limit in _LEAF.findall(text)}
        queues = {}
        for each in _CLASS.finditer(text):
            if (number := int(each["number"], 16)) in QUEUE_NUMBERS:
                rate, ceiling = (float(each[name]) * _UNITS[each[f"{name}_unit"]] for name in ("rate", "ceiling"))
                queues[number] = Queue(rate, ceiling, 0, limits.get(number, 0), int(each["parent"] or "0", 16))
        for number in sorted(queues, key=lambda number: (bool(queues[number].parent), bool(queues[number].limit))):
            found.queues[port, number] = queues[number]  # parents first
        for admits, part in zip((True, False), text.partition("\nclass ")[::2], strict=True):
            for table, node, queue, words in _filters(part):
                tables.add((port, admits, table))
                if queue:
                    rank, page = divmod(table - 1, 2)
                    key = FilterKey(port, _TOP_PRIORITY - rank, words, admits)
                    found.filters[key] = Filter(queue, page * _NODES + node - 1)
    return found, tables


def _filters(printed: str) -> Iterator[tuple[int, int, int, tuple[tuple[int, int, int], ...]]]:
    """The table, node, queue and words of each filter in our tables. A table's own entry has no queue."""
    for entry in re.split(r"(?m)^(?=filter )", printed)[1:]:
        if (head := _FILTER.match(entry)) and (table := int(head["table"], 16)) < 0x800:
            words = tuple((int(at), int(value, 16), int(mask, 16)) for value, mask, at in _WORD.findall(entry))
            yield table, int(head["node"] or "0", 16), int(head["queue"] or "0", 16), words
