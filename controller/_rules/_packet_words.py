"""Translates a subflow's rule into the 32-bit words by which `u32` filters select its packets at a port.

Open vSwitch's `set_queue` would pick the queue directly, but does not reach the kernel from the userspace datapath. So
the rule's label stands for it, and the filter reads nothing else. Only where a rule may not change its packets, and so
has no label, do the filters repeat its match.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from ipaddress import ip_address

from fairmeter.controller._rules._matches import ETHER_TYPES, IPV6_FRAGMENT
from fairmeter.controller._rules._tables import CACHE_SIZE, VLAN_TYPE, VLAN_TYPE_MASK, Match

# Of each word: where it is, as `tc` writes that, a value and a mask. A bare number is an offset from the IP header.
Words = tuple[tuple[str, int, int], ...]

ALL_BITS = -1  # as a mask
MAX_TAGS = 2  # VLAN tags behind which a switch can still match IP
TAG_BYTES = 4
_SOURCE_MAC = -8  # its offset in a frame with no tags. Each tag that is still in the frame moves it away
_MAC_OFFSETS = {"eth_dst": -14, "eth_src": _SOURCE_MAC}
_MAC_BYTES = 6
_WORD_BYTES = 4
_WORD_BITS = 32
_WORD_MASK = 0xFFFFFFFF

# Each field's offset and length in bytes:
_IPV4_LAYOUT = {"eth_type": (-2, 2), "ip_proto": (9, 1), "ipv4_src": (12, 4), "ipv4_dst": (16, 4)}
_IPV6_LAYOUT = {"eth_type": (-2, 2), "ip_proto": (6, 1), "ipv6_src": (8, 16), "ipv6_dst": (24, 16)}
_PORT_LAYOUT = {"tcp_src": (0, 2), "tcp_dst": (2, 2), "udp_src": (0, 2), "udp_dst": (2, 2)}  # in their own header

_AFTER_IPV4_HEADER = "nexthdr+0"  # whatever its options; the link to the filter's table works that out
_AFTER_IPV6_HEADER = "40"
_FRAGMENT_WORD = "4"  # of IPv4
_FRAGMENT_BITS = 14  # the lowest of that word: "more fragments" and the offset. A fragment has some of them set
_IPV6_EXTENSIONS = (IPV6_FRAGMENT, 0, 43, 51, 60)  # the headers that a switch looks past, and a filter cannot


def source_mac_offset(tags: int) -> int:
    """Return the offset of the source MAC address from the IP header, in a frame with so many VLAN `tags`."""
    return _SOURCE_MAC - TAG_BYTES * tags


def tag_words(tags: int) -> Words:
    """Return the words of a frame that has at least so many VLAN `tags`."""
    return tuple((str(source_mac_offset(tag)), VLAN_TYPE, VLAN_TYPE_MASK) for tag in range(tags))


@lru_cache(maxsize=CACHE_SIZE)
def label_words(label: str) -> Words:
    """Return the words of a label behind `MAX_TAGS`. The links to their table make up for tags that a frame lacks."""
    return _words({"eth_src": label}, {"eth_src": (source_mac_offset(MAX_TAGS), _MAC_BYTES)})


@lru_cache(maxsize=CACHE_SIZE)
def match_words(match: Match) -> tuple[Words, ...]:
    """Return the alternative sets of words that the packets of a match have."""
    fields = dict(match)
    ip_variants = _ipv6_words(fields) if fields.get("eth_type") == ETHER_TYPES[6] else _ipv4_words(fields)
    macs = {name: fields[name] for name in _MAC_OFFSETS if isinstance(fields.get(name), str)}  # not a mask for unicast
    if not macs:
        return tuple(ip_variants)
    mac_variants = [
        _words(macs, {name: (offset - TAG_BYTES * tags, _MAC_BYTES) for name, offset in _MAC_OFFSETS.items()})
        for tags in range(MAX_TAGS + 1)
    ]
    return tuple(mac + ip for ip in ip_variants for mac in mac_variants)


def _ipv4_words(fields: Mapping[str, object]) -> Iterator[Words]:
    header = _words(fields, _IPV4_LAYOUT)
    ports = _words(fields, _PORT_LAYOUT)
    if not ports:
        yield header
        return
    ((_, value, mask),) = ports
    yield (*header, (_FRAGMENT_WORD, 0, 2**_FRAGMENT_BITS - 1), (_AFTER_IPV4_HEADER, value, mask))
    if value == 0:  # a switch reads a fragment's ports as 0
        for bit in range(_FRAGMENT_BITS):
            yield (*header, (_FRAGMENT_WORD, 1 << bit, 1 << bit))


def _ipv6_words(fields: Mapping[str, object]) -> Iterator[Words]:
    if fields.get("ip_proto") == IPV6_FRAGMENT:
        for extension in _IPV6_EXTENSIONS:
            yield _words({**fields, "ip_proto": extension}, _IPV6_LAYOUT)
        return
    ports = [(_AFTER_IPV6_HEADER, value, mask) for _, value, mask in _words(fields, _PORT_LAYOUT)]
    yield (*_words(fields, _IPV6_LAYOUT), *ports)


def _words(fields: Mapping[str, object], layout: Mapping[str, tuple[int, int]]) -> Words:
    """Return the words that hold those `fields` whose offset and length the `layout` gives."""
    values: dict[int, int] = defaultdict(int)
    masks: dict[int, int] = defaultdict(int)
    for name in fields.keys() & layout.keys():
        offset, length = layout[name]
        end = offset + length
        value, mask = field_bits(fields[name])
        mask &= (1 << 8 * length) - 1
        padding = 8 * (-end % _WORD_BYTES)  # the bits from the field's end to that of its last word
        value = (value & mask) << padding
        mask <<= padding
        for word in reversed(range(offset - offset % _WORD_BYTES, end, _WORD_BYTES)):
            values[word] |= value & _WORD_MASK
            masks[word] |= mask & _WORD_MASK
            value >>= _WORD_BITS
            mask >>= _WORD_BITS
    return tuple((str(word), values[word], mask) for word, mask in sorted(masks.items()) if mask)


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
