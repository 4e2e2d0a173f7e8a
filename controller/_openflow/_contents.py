"""Parses a switch's rules and meters from the bytes of its replies.

The framework's parser takes seconds for a large table, and gives up on a whole reply for one action that it does not
know. Here an entry that was in the last reply costs a look-up, and anything unknown only marks its own rule.

The layouts are OpenFlow 1.3's `ofp_flow_stats`, `ofp_match` and `ofp_meter_config`.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

from fairmeter.controller._openflow._messages import METER_FLAGS, hand_back_actions
from fairmeter.controller._openflow._runtime import ofp, parser
from fairmeter.controller._rules._tables import (
    ALTERED,
    CACHE_SIZE,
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

# A rule's *definition* is its `ofp_flow_stats` without its age and its counters. It joins these two parts:
_SETTINGS_START, _SETTINGS_END = 12, 32  # priority, timeouts, flags and cookie
_MATCH_START = 48  # the match, and then the instructions
_DEFINITION_HEAD = struct.Struct("!HI6xQ2xH")  # priority, both timeouts, cookie, and the length of the match
_TLV_HEADER = 4  # bytes of type and length, before a match and before each of its fields
_ALIGNMENT = 8  # bytes that a match is padded to

_METER_INSTRUCTION = struct.Struct("!HHI")  # type, length and meter id
_ACTIONS_INSTRUCTION = struct.Struct("!HH4x")  # type and length
_SET_FIELD_ACTION = struct.Struct("!HHI6s2x")  # type, length, field, and a MAC address
_OUTPUT_ACTION = struct.Struct("!HHI8x")  # type, length and port
_METER_PREFIX = struct.pack("!HH", ofp.OFPIT_METER, _METER_INSTRUCTION.size)
_SET_SOURCE_PREFIX = struct.pack("!HHI", ofp.OFPAT_SET_FIELD, _SET_FIELD_ACTION.size, ofp.OXM_OF_ETH_SRC)
_OUTPUT_PREFIX = struct.pack("!HH", ofp.OFPAT_OUTPUT, _OUTPUT_ACTION.size)

_METER_HEAD = struct.Struct("!HHI")  # length, flags and id
_BAND = struct.Struct("!H2xII4x")  # type, rate and burst


def content_requests(datapath: Any) -> list[Any]:
    """Build the requests for the rules of table 0 and for all meters. The channel leaves their replies as bytes."""
    requests = [parser.OFPFlowStatsRequest(datapath, table_id=0), parser.OFPMeterConfigStatsRequest(datapath)]
    for request in requests:
        request.unparsed = True
    return requests


class SwitchContents:
    """Our `rules` and `meters` on one switch, and the `foreign` rules of its table 0, as they were last read."""

    def __init__(self, dpid: int) -> None:
        self.rules: dict[RuleKey, Rule] = {}
        self.meters: dict[MeterKey, Meter] = {}
        self.foreign: frozenset[RuleKey] = frozenset()
        self._dpid = dpid
        self._definitions: list[bytes] = []
        self._parsed: dict[bytes, Rule] = {}  # by definition
        self._meter_configs = b""

    def read(self, rule_bodies: Sequence[bytes], meter_bodies: Sequence[bytes]) -> bool:
        """Parse the bodies of the replies to `content_requests`. Returns whether the contents have changed."""
        changed = False
        definitions = _split_definitions(b"".join(rule_bodies))
        if definitions != self._definitions:
            self._read_rules(definitions)
            changed = True
        meter_configs = b"".join(meter_bodies)
        if meter_configs != self._meter_configs:
            self.meters = {meter.key: meter for meter in _parse_meters(self._dpid, meter_configs)}
            self._meter_configs = meter_configs
            changed = True
        return changed

    def _read_rules(self, definitions: list[bytes]) -> None:
        self._parsed = {
            definition: self._parsed.get(definition) or _parse_rule(self._dpid, definition)
            for definition in definitions
        }
        rules = self._parsed.values()
        self.rules = {rule.key: rule for rule in rules if rule.cookie & OWNER_MASK == OWNER}
        self.foreign = frozenset(rule.key for rule in rules if rule.cookie & OWNER_MASK != OWNER)
        self._definitions = definitions


def _split_definitions(body: bytes) -> list[bytes]:
    definitions = []
    start = 0
    while start < len(body):
        length = body[start] << 8 | body[start + 1]
        end = start + max(length, ofp.OFP_FLOW_STATS_SIZE)
        definitions.append(body[start + _SETTINGS_START : start + _SETTINGS_END] + body[start + _MATCH_START : end])
        start = end
    return definitions


def _parse_rule(dpid: int, definition: bytes) -> Rule:
    priority, timeouts, cookie, match_length = _DEFINITION_HEAD.unpack_from(definition)
    match_end = _DEFINITION_HEAD.size - _TLV_HEADER + match_length
    key = RuleKey(dpid, priority, _parse_match(definition[_DEFINITION_HEAD.size : match_end]))
    padding = -match_length % _ALIGNMENT
    instructions = definition[match_end + padding :]
    meter = None
    if instructions.startswith(_METER_PREFIX):
        _, _, meter = _METER_INSTRUCTION.unpack_from(instructions)
        instructions = instructions[_METER_INSTRUCTION.size :]
    if timeouts:  # our rules never expire
        return Rule(key, cookie, ALTERED, meter=meter)
    output, label = _parse_actions(instructions)
    return Rule(key, cookie, output, label, meter)


def _parse_match(encoded: bytes) -> Match:
    fields = []
    start = 0
    while start < len(encoded):
        length = encoded[start + _TLV_HEADER - 1]
        end = start + _TLV_HEADER + length
        fields.append(_parse_field(encoded[start:end]))
        start = end
    return tuple(sorted(fields, key=lambda field: field[0]))


@lru_cache(maxsize=CACHE_SIZE)
def _parse_field(encoded: bytes) -> tuple[str, object]:
    number, value, mask, _ = ofp.oxm_parse(encoded, 0)
    name, user_value = ofp.oxm_to_user(number, value, mask)
    return name, user_value


def _parse_actions(instructions: bytes) -> tuple[int | None, str | None]:
    """Return a rule's output and label. If it does anything that we would not have written, the output is `ALTERED`."""
    if not instructions:
        return None, None
    if _ACTIONS_INSTRUCTION.unpack_from(instructions) != (ofp.OFPIT_APPLY_ACTIONS, len(instructions)):
        return ALTERED, None
    actions = instructions[_ACTIONS_INSTRUCTION.size :]
    if actions == _encoded_hand_back():
        return HAND_BACK, None
    label = None
    if actions.startswith(_SET_SOURCE_PREFIX):
        *_, mac = _SET_FIELD_ACTION.unpack_from(actions)
        label = mac.hex(":")
        actions = actions[_SET_FIELD_ACTION.size :]
    if actions.startswith(_OUTPUT_PREFIX) and len(actions) == _OUTPUT_ACTION.size:
        *_, port = _OUTPUT_ACTION.unpack(actions)
        return port, label
    return ALTERED, None


@cache
def _encoded_hand_back() -> bytes:
    encoded = bytearray()
    for action in hand_back_actions():
        action.serialize(encoded, len(encoded))
    return bytes(encoded)


def _parse_meters(dpid: int, body: bytes) -> Iterator[Meter]:
    """Yield the meters that have our ids. One that is not of the kind that we make has a rate of 0."""
    start = 0
    while start < len(body):
        length, flags, meter_id = _METER_HEAD.unpack_from(body, start)
        if meter_id in METER_IDS:
            meter = Meter((dpid, meter_id), rate=0, burst=0)
            if flags == METER_FLAGS and length == _METER_HEAD.size + _BAND.size:
                band_type, rate, burst = _BAND.unpack_from(body, start + _METER_HEAD.size)
                if band_type == ofp.OFPMBT_DROP:
                    meter = Meter(meter.key, rate, burst)
            yield meter
        start += max(length, _METER_HEAD.size)
