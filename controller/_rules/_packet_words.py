"""A rule's match as the words of a packet, which is how a `u32` filter tells a flow's packets.

Open vSwitch's `set_queue` would say it directly, but does not reach the kernel from the userspace datapath.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from ipaddress import ip_address

from fairmeter.controller._rules._tables import REMEMBERED, Match

Words = tuple[tuple[int, int, int], ...]  # 32 bits each: the offset from the IP header, a value and its mask

# Each field's offset and length in bytes. A packet with IP options misses its queue, and is held by its meter.
_FIELDS = {
    "eth_src": (-8, 6),
    "eth_type": (-2, 2),
    "ip_proto": (9, 1),
    "ipv4_src": (12, 4),
    "ipv4_dst": (16, 4),
    "tcp_src": (20, 2),
    "tcp_dst": (22, 2),
    "udp_src": (20, 2),
    "udp_dst": (22, 2),
}


@lru_cache(maxsize=REMEMBERED)
def words_of(match: Match, label: str | None) -> Words:
    """What the packets that a rule matches, and gives a `label`, have in them when they leave a switch.

    The label counts only if the source is a prefix, in which the sources of flows that pass through may lie.
    """
    fields = {name: value for name, value in match if name in _FIELDS}
    if label and not isinstance(fields.get("ipv4_src"), str):
        fields["eth_src"] = label
    values: dict[int, int] = defaultdict(int)
    masks: dict[int, int] = defaultdict(int)
    for name, given in fields.items():
        offset, length = _FIELDS[name]
        value, mask = field_bits(given)
        mask &= 256**length - 1
        padding = 8 * (-(offset + length) % 4)
        value, mask = (value & mask) << padding, mask << padding
        for word in reversed(range(offset - offset % 4, offset + length, 4)):
            values[word] |= value & 0xFFFFFFFF
            masks[word] |= mask & 0xFFFFFFFF
            value, mask = value >> 32, mask >> 32
    return tuple((word, values[word], mask) for word, mask in sorted(masks.items()) if mask)


def field_bits(given: object) -> tuple[int, int]:
    """A field of a match as a value and a mask, which is -1 for all bits."""
    return (_number(given[0]), _number(given[1])) if isinstance(given, tuple) else (_number(given), -1)


@lru_cache(maxsize=REMEMBERED)
def _number(value: object) -> int:
    """A port, an IP address or a MAC address."""
    if isinstance(value, int):
        return value
    text = str(value)
    return int(text.replace(":", ""), 16) if len(text) == 17 and text.count(":") == 5 else int(ip_address(text))
