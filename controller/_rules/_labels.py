"""Chooses the labels of paths and subflows.

A path's labels are a range of consecutive MAC addresses, which starts at a hash of the path. Subflows that have no
queues share the first of them. One that has a queue gets a label to itself, by which a port's filter picks that queue.
So the switch's own match decides which queue a packet waits in.

A *block* of 256 labels serves only one path, so later switches need one masked rule for all of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

from fairmeter._errors import AllocationError
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import (
    CACHE_SIZE,
    LABEL,
    LABEL_BITS,
    LABEL_PREFIX,
    PAYLOAD_BITS,
    VLAN_TYPE,
    VLAN_TYPE_MASK,
    Tables,
    block_of,
    digest,
    mac_text,
)

_RANGE_BITS = 16  # the low bits of a label, in which those of one path differ
_RANGE_SIZE = 1 << _RANGE_BITS
_RANGE_TEXT = len("fa:1e:00:00")  # the characters that a path's labels have in common
_TOP_BIT = 1 << 15
_CONTESTED = 0  # in place of a cookie, for a block in which several paths have a label


class Labels:
    """Gives out labels for one compile. Those in the `installed` tables keep their paths, and their subflows."""

    def __init__(self, installed: Tables) -> None:
        self._installed = {matched: rules[0].cookie for matched, rules in installed.by_label.items()}
        self._block_cookies: dict[object, int] = {}
        for matched, cookie in self._installed.items():
            block = block_of(matched) if isinstance(matched, str) else matched
            if self._block_cookies.setdefault(block, cookie) != cookie:
                self._block_cookies[block] = _CONTESTED
        self._written = {rule.label for rules in installed.by_flow.values() for rule in rules}
        self._owned: set[str] = set()
        self._untried: dict[int, Iterator[str]] = {}  # by a path's cookie

    def shared(self, cookie: int) -> str:
        """Return the label that subflows share on the path with this `path_cookie`."""
        first = _label(cookie, 0)
        if self._installed.get(first) == cookie:
            return first
        return self._first_usable(cookie, _range(cookie))

    def own(self, cookie: int, old_labels: Iterable[str]) -> str:
        """Return a label for one subflow alone: one of its flow's `old_labels` on this path, or else an unused one."""
        for label in old_labels:
            if _is_in_range(label, cookie) and label not in self._owned and self._reserve(label, cookie):
                break
        else:
            if cookie not in self._untried:
                self._untried[cookie] = (label for label in _range(cookie) if label not in self._written)
            label = self._first_usable(cookie, self._untried[cookie])
        self._owned.add(label)
        return label

    def _first_usable(self, cookie: int, candidates: Iterator[str]) -> str:
        for label in candidates:
            if self._reserve(label, cookie):
                return label
        raise AllocationError(f"a path would need more than {_RANGE_SIZE} labels; use enforce: meter")

    def _reserve(self, label: str, cookie: int) -> bool:
        """Give a label's block to a path, unless another path has it. Returns whether this one has it now."""
        return self._block_cookies.setdefault(block_of(label), cookie) == cookie


@lru_cache(maxsize=CACHE_SIZE)
def path_cookie(exits: tuple[Port, ...]) -> int:
    """Return the cookie of the label rules of the path that leaves its switches by these ports."""
    return LABEL | digest(list(exits), PAYLOAD_BITS)


def _is_in_range(label: str, cookie: int) -> bool:
    """Tell whether a label is one that the path with this `path_cookie` could have."""
    return label[:_RANGE_TEXT] == _label(cookie, 0)[:_RANGE_TEXT]


def _range(cookie: int) -> Iterator[str]:
    return (_label(cookie, index) for index in range(_RANGE_SIZE))


@lru_cache(maxsize=CACHE_SIZE)
def _label(cookie: int, index: int) -> str:
    """Return a path's label with this `index` in its range."""
    middle, first = divmod(cookie % 2**LABEL_BITS, _RANGE_SIZE)
    if middle & VLAN_TYPE_MASK == VLAN_TYPE:  # a port's filters would take these two bytes for a VLAN tag
        middle ^= _TOP_BIT
    return mac_text(LABEL_PREFIX << LABEL_BITS | middle << _RANGE_BITS | (first + index) % _RANGE_SIZE)
