"""A rule's match as the words of a packet, which is how a `u32` filter tells a flow's packets.

Open vSwitch's `set_queue` would say it directly, but does not reach the kernel from the userspace datapath.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from ipaddress import ip_address

from fairmeter.controller._rules._matches import ETHER_TYPES
from fairmeter.controller._rules._tables import CACHE_SIZE, Match

Words = tuple[tuple[int, int, int], ...]  # 32 bits each: the offset from the IP header, a value and its mask

# Each field's offset and length in bytes. A packet with IP options misses its queue, and is held by its meter.
_ETHERNET = {"eth_dst": (-14, 6), "eth_src": (-8, 6), "eth_type": (-2, 2)}
_IPV4 = {"ip_proto": (9, 1), "ipv4_src": (12, 4), "ipv4_dst": (16, 4)}
_IPV4 |= {"tcp_src": (20, 2), "tcp_dst": (22, 2), "udp_src": (20, 2), "udp_dst": (22, 2), **_ETHERNET}
_IPV6 = {"ip_proto": (6, 1), "ipv6_src": (8, 16), "ipv6_dst": (24, 16)}
_IPV6 |= {"tcp_src": (40, 2), "tcp_dst": (42, 2), "udp_src": (40, 2), "udp_dst": (42, 2), **_ETHERNET}


@lru_cache(maxsize=CACHE_SIZE)
def words_of(match: Match, label: str | None) -> Words:
    """What the packets that a rule matches, and gives a `label`, have in them when they leave a switch.

    The label counts only if the source is a prefix, in which the sources of flows that pass through may lie.
    """
    places = _IPV6 if ("eth_type", ETHER_TYPES[6]) in match else _IPV4
    fields = {name: value for name, value in match if name in places}
    if isinstance(fields.get("eth_dst"), tuple):
        del fields["eth_dst"]
    if label and not isinstance(fields.get("ipv4_src") or fields.get("ipv6_src"), str):
        fields["eth_src"] = label
    values: dict[int, int] = defaultdict(int)
    masks: dict[int, int] = defaultdict(int)
    for name, given in fields.items():
        offset, length = places[name]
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


@lru_cache(maxsize=CACHE_SIZE)
def _number(value: object) -> int:
    """A port, an IP address or a MAC address."""
    if isinstance(value, int):
        return value
    text = str(value)
    is_mac = text.count(":") == 5 and "::" not in text
    return int(text.replace(":", ""), 16) if is_mac else int(ip_address(text))
