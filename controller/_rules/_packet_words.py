"""Translates a rule's match into the 32-bit words by which a `u32` filter selects the same packets.

Open vSwitch's `set_queue` would pick the queue directly, but does not reach the kernel from the userspace datapath.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from ipaddress import ip_address

from fairmeter.controller._rules._matches import ETHER_TYPES
from fairmeter.controller._rules._tables import CACHE_SIZE, Match

Words = tuple[tuple[int, int, int], ...]  # of each word: its offset from the IP header, a value and a mask

_WORD_BYTES = 4
_WORD_BITS = 32
_WORD_MASK = 0xFFFFFFFF
ALL_BITS = -1  # as a mask

# Each field's offset and length in bytes. A packet with IP options misses its queue, and is only policed.
_ETHERNET_LAYOUT = {"eth_dst": (-14, 6), "eth_src": (-8, 6), "eth_type": (-2, 2)}
_IPV4_LAYOUT = {
    **_ETHERNET_LAYOUT,
    "ip_proto": (9, 1),
    "ipv4_src": (12, 4),
    "ipv4_dst": (16, 4),
    "tcp_src": (20, 2),
    "tcp_dst": (22, 2),
    "udp_src": (20, 2),
    "udp_dst": (22, 2),
}
_IPV6_LAYOUT = {
    **_ETHERNET_LAYOUT,
    "ip_proto": (6, 1),
    "ipv6_src": (8, 16),
    "ipv6_dst": (24, 16),
    "tcp_src": (40, 2),
    "tcp_dst": (42, 2),
    "udp_src": (40, 2),
    "udp_dst": (42, 2),
}


@lru_cache(maxsize=CACHE_SIZE)
def words_of(match: Match, label: str | None) -> Words:
    """Return the words that a rule's packets have when they leave its switch, with the `label` that it writes.

    The label counts only if the source is a prefix, which may also hold the sources of flows that pass through.
    """
    layout = _IPV6_LAYOUT if ("eth_type", ETHER_TYPES[6]) in match else _IPV4_LAYOUT
    fields = {name: value for name, value in match if name in layout}
    if isinstance(fields.get("eth_dst"), tuple):  # it only asks for unicast
        del fields["eth_dst"]
    has_one_source = isinstance(fields.get("ipv4_src") or fields.get("ipv6_src"), str)
    if label and not has_one_source:
        fields["eth_src"] = label

    values: dict[int, int] = defaultdict(int)
    masks: dict[int, int] = defaultdict(int)
    for name, field in fields.items():
        offset, length = layout[name]
        end = offset + length
        value, mask = field_bits(field)
        mask &= (1 << 8 * length) - 1
        padding = 8 * (-end % _WORD_BYTES)  # the bits from the field's end to that of its last word
        value = (value & mask) << padding
        mask <<= padding
        for word in reversed(range(offset - offset % _WORD_BYTES, end, _WORD_BYTES)):
            values[word] |= value & _WORD_MASK
            masks[word] |= mask & _WORD_MASK
            value >>= _WORD_BITS
            mask >>= _WORD_BITS
    return tuple((word, values[word], mask) for word, mask in sorted(masks.items()) if mask)


def field_bits(field: object) -> tuple[int, int]:
    """Convert the value of a match's field to two numbers: a value and a mask."""
    if isinstance(field, tuple):
        return _to_int(field[0]), _to_int(field[1])
    return _to_int(field), ALL_BITS


@lru_cache(maxsize=CACHE_SIZE)
def _to_int(value: object) -> int:
    """Convert a number, an IP address or a MAC address. Anything else is a `ValueError`."""
    if isinstance(value, int):
        return value
    text = str(value)
    is_mac = text.count(":") == 5 and "::" not in text
    return int(text.replace(":", ""), 16) if is_mac else int(ip_address(text))
