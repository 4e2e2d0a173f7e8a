"""What a switch holds, from the bytes of its replies.

The framework takes seconds to parse a large table, and gives up on a whole reply for one action that it does not
know. Here an entry that has been seen before costs a look-up.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

from fairmeter.controller._rules import (
    ALTERED,
    HAND_BACK,
    METER_IDS,
    OWNER,
    OWNER_MASK,
    Match,
    Meter,
    MeterKey,
    Rule,
    RuleKey,
)
from fairmeter.controller._switches._messages import METER_FLAGS, hand_back
from fairmeter.controller._switches._runtime import ofp, parser

_HEAD = struct.Struct("!HI6xQ2xH")  # of an entry: priority, both timeouts, cookie, and the length of its match
_METER = struct.Struct("!HHIH2xII")  # length, flags and id; then the first band's type, rate and burst
_METER_INSTRUCTION = struct.pack("!HH", ofp.OFPIT_METER, 8)
_SET_SOURCE = struct.pack("!HHI", ofp.OFPAT_SET_FIELD, 16, ofp.OXM_OF_ETH_SRC)
_OUTPUT = struct.pack("!HH", ofp.OFPAT_OUTPUT, 16)


def content_requests(datapath: Any) -> list[Any]:
    """Requests for the rules of table 0 and for all meters, whose replies are left as bytes."""
    requests = [parser.OFPFlowStatsRequest(datapath, table_id=0), parser.OFPMeterConfigStatsRequest(datapath)]
    for request in requests:
        request.unparsed = True
    return requests


class SwitchContents:
    """Our `rules` and `meters` on one switch, and the `foreign` rules of its first table."""

    def __init__(self, dpid: int) -> None:
        self.rules: dict[RuleKey, Rule] = {}
        self.meters: dict[MeterKey, Meter] = {}
        self.foreign: frozenset[RuleKey] = frozenset()
        self._dpid = dpid
        self._entries: list[bytes] = []
        self._decoded: dict[bytes, Rule] = {}
        self._configs = b""

    def read(self, rules: Sequence[bytes], meters: Sequence[bytes]) -> bool:
        """Take the bodies of the replies to `content_requests`. Returns whether they differ from the last ones."""
        entries, configs = _entries(b"".join(rules)), b"".join(meters)
        changed = entries != self._entries or configs != self._configs
        if entries != self._entries:
            self._decoded = {entry: self._decoded.get(entry) or _rule(self._dpid, entry) for entry in entries}
            found = self._decoded.values()
            self.rules = {rule.key: rule for rule in found if rule.cookie & OWNER_MASK == OWNER}
            self.foreign = frozenset(rule.key for rule in found if rule.cookie & OWNER_MASK != OWNER)
        if configs != self._configs:
            self.meters = {meter.key: meter for meter in _meters(self._dpid, configs)}
        self._entries, self._configs = entries, configs
        return changed


def _entries(body: bytes) -> list[bytes]:
    """Each rule's bytes, without its age and its counters."""
    entries, start = [], 0
    while start < len(body):
        end = start + max(body[start] << 8 | body[start + 1], ofp.OFP_FLOW_STATS_SIZE)
        entries.append(body[start + 12 : start + 32] + body[start + 48 : end])
        start = end
    return entries


def _rule(dpid: int, entry: bytes) -> Rule:
    priority, timeouts, cookie, length = _HEAD.unpack_from(entry)
    start = _HEAD.size - 4
    key = RuleKey(dpid, priority, _match(entry[_HEAD.size : start + length]))
    instructions, meter = entry[start + length + -length % 8 :], None
    if instructions.startswith(_METER_INSTRUCTION):
        meter, instructions = int.from_bytes(instructions[4:8], "big"), instructions[8:]
    output, label = (ALTERED, None) if timeouts else _actions(instructions)
    return Rule(key, cookie, output, label, meter)


def _match(fields: bytes) -> Match:
    found, start = [], 0
    while start < len(fields):
        end = start + 4 + fields[start + 3]
        found.append(_field(fields[start:end]))
        start = end
    return tuple(sorted(found, key=lambda field: field[0]))


@lru_cache(maxsize=65536)
def _field(encoded: bytes) -> tuple[str, object]:
    name, value = ofp.oxm_to_user(*ofp.oxm_parse(encoded, 0)[:3])
    return name, value


def _actions(instructions: bytes) -> tuple[int | None, str | None]:
    """A rule's output and label. Anything that we would not have written makes it `ALTERED`."""
    if not instructions:
        return None, None
    if struct.unpack_from("!HH", instructions) != (ofp.OFPIT_APPLY_ACTIONS, len(instructions)):
        return ALTERED, None
    actions, label = instructions[8:], None
    if actions == _handing_back():
        return HAND_BACK, None
    if actions.startswith(_SET_SOURCE):
        label, actions = actions[8:14].hex(":"), actions[16:]
    if actions.startswith(_OUTPUT) and len(actions) == 16:
        return int.from_bytes(actions[4:8], "big"), label
    return ALTERED, None


@cache
def _handing_back() -> bytes:
    encoded = bytearray()
    for action in hand_back():
        action.serialize(encoded, len(encoded))
    return bytes(encoded)


def _meters(dpid: int, body: bytes) -> Iterator[Meter]:
    """Ours. One that is not of the kind that we make has a rate of 0."""
    start, padded = 0, body + bytes(_METER.size)
    while start < len(body):
        length, flags, number, band, rate, burst = _METER.unpack_from(padded, start)
        if number in METER_IDS:
            is_plain = (length, flags, band) == (24, METER_FLAGS, ofp.OFPMBT_DROP)
            yield Meter((dpid, number), rate, burst) if is_plain else Meter((dpid, number), 0, 0)
        start += max(length, 8)
