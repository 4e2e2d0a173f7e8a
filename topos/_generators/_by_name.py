"""The topologies that are made from a name and a few numbers, such as `fattree,4`."""

from __future__ import annotations

import re
from collections.abc import Callable
from difflib import get_close_matches

from fairmeter.topos import _papers, _shapes
from fairmeter.topos._calls import from_words, split_call
from fairmeter.topos._generated import Generated

_MAKERS: dict[str, Callable[..., Generated]] = {
    "dumbbell": _shapes.dumbbell,
    "parkinglot": _shapes.parking_lot,
    "ring": _shapes.ring,
    "fattree": _shapes.fat_tree,
    "leafspine": _shapes.leaf_spine,
    "lambda": _shapes.lambda_network,
    "barabasi-albert": _shapes.scale_free,
    "five-to-one": _papers.five_to_one,
    "three-users": _papers.three_users,
    "three-users-pinned": _papers.three_users_pinned,
    "gma-example": _papers.gma_example,
    "gma-example-raised": _papers.gma_example_raised,
    "token-ring": _papers.token_ring,
    "tokens-below-maxmin": _papers.tokens_below_maxmin,
}

GENERATORS = {name: from_words(name, maker) for name, maker in _MAKERS.items()}
"""Each takes text or numbers, as `mn --topo` passes them, and raises `InputError` for bad ones."""


def _bare(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower().replace("á", "a"))


_SPELLINGS = {_bare(name): name for name in GENERATORS} | {"ba": "barabasi-albert", "barabasi": "barabasi-albert"}


def is_generator(source: str) -> bool:
    """Whether `source` starts with a generator's name, in any letter case and with or without hyphens."""
    return _bare(source.partition(",")[0]) in _SPELLINGS


def generator_called(name: str) -> Callable[..., Generated]:
    """The generator for a `name` that `is_generator`."""
    return GENERATORS[_SPELLINGS[_bare(name)]]


def generator_hint(source: str) -> str:
    """The end of an error message about a `source` that may be a generator's name misspelt, or else nothing."""
    close = get_close_matches(_bare(source.partition(",")[0]), _SPELLINGS, 1, 0.75)
    return f"did you mean {_SPELLINGS[close[0]]}?" if close else ""


def generate(source: str) -> Generated:
    """The topology for a `source` that `is_generator`.

    >>> len(generate("fattree,4").hosts)
    16
    """
    name, plain, named = split_call(source)
    return generator_called(name)(*plain, **named)
