"""Sends a large value to another process by what it does not share with the one sent before.

Parts are shared if they are the very same objects, so this suits values that are never changed in place.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from itertools import compress, count, repeat
from operator import is_not, ne
from typing import Any, NamedTuple, TypeVar

_Key = TypeVar("_Key")
_LONG = 16  # items; anything shorter is sent whole


class Delta(NamedTuple):
    """What turns one value into the next."""

    kind: str
    content: Any = None


class _Splice(NamedTuple):
    """Between the ends that stay: the old place of each item, or -1 for the next of the `fresh` ones."""

    head: int
    tail: int
    places: list[int]
    fresh: list[object]


def delta(old: object, new: object) -> Delta:
    """The way from `old` to `new`. It looks into dataclasses, tuples and dicts."""
    if new is old:
        return Delta("same")
    if type(new) is type(old):
        if is_dataclass(new):
            return Delta("fields", {f.name: delta(getattr(old, f.name), getattr(new, f.name)) for f in fields(new)})
        if type(old) is tuple and type(new) is tuple and len(new) >= _LONG:
            return Delta("tuple", _splice(old, new))
        if type(old) is dict and type(new) is dict and len(new) >= _LONG:
            return Delta("dict", (_splice(list(old), list(new)), _splice(list(old.values()), list(new.values()))))
    return Delta("whole", new)


def patched(old: Any, change: Delta) -> Any:
    """The new value, from a copy of the old. The two share what the originals do."""
    kind, content = change
    if kind == "fields":
        return replace(old, **{name: patched(getattr(old, name), own) for name, own in content.items()})
    if kind == "tuple":
        return tuple(_spliced(old, content))
    if kind == "dict":
        keys, values = content
        return dict(zip(_spliced(list(old), keys), _spliced(list(old.values()), values), strict=True))
    return old if kind == "same" else content


def common_ends(old: Sequence[object], new: Sequence[object]) -> tuple[int, int]:
    """How many items two sequences share at their start, and of the rest at their end."""
    most = min(len(old), len(new))
    differ = ne if new and type(new[0]) is float else is_not  # numbers are made anew, and are quick to compare
    head = next(compress(count(), map(differ, old, new)), most)
    tail = next(compress(count(), map(differ, reversed(old), reversed(new))), most)
    return head, min(tail, most - head)


def _splice(old: Sequence[object], new: Sequence[object]) -> _Splice:
    head, tail = common_ends(old, new)
    known = dict(zip(map(id, old[head : len(old) - tail]), count(head)))
    middle = new[head : len(new) - tail]
    places = list(map(known.get, map(id, middle), repeat(-1)))
    return _Splice(head, tail, places, [item for item, place in zip(middle, places, strict=True) if place < 0])


def _spliced(old: Sequence[object], splice: _Splice) -> list[object]:
    fresh = iter(splice.fresh)
    middle = [next(fresh) if place < 0 else old[place] for place in splice.places]
    return [*old[: splice.head], *middle, *old[len(old) - splice.tail :]]


def differing(old: Mapping[_Key, object], new: Mapping[_Key, object]) -> tuple[list[_Key], list[_Key]]:
    """The keys of each of two mappings whose values the other does not share. It is quickest if their order agrees."""
    old_keys, new_keys = list(old), list(new)
    head, tail = map(min, common_ends(old_keys, new_keys), common_ends(list(old.values()), list(new.values())))
    return (
        [key for key in old_keys[head : len(old) - tail] if new.get(key) is not old[key]],
        [key for key in new_keys[head : len(new) - tail] if old.get(key) is not new[key]],
    )
