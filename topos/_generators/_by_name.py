"""Calls a generator by its name, as Mininet's users write it: `ring,6,capacity=5`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from typing import TypeVar

from fairmeter._errors import InputError
from fairmeter._model import parse_rate, parse_time
from fairmeter._policies import suggest
from fairmeter.topos._generators import _papers, _shapes
from fairmeter.topos._topology import Generated

T = TypeVar("T")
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


def split_call(text: str) -> tuple[str, list[str], dict[str, str]]:
    """The name, in lower case, the plain arguments and the named ones."""
    name, *parts = (part.strip() for part in text.split(","))
    plain: list[str] = []
    named: dict[str, str] = {}
    for part in parts:
        key, equals, value = (each.strip() for each in part.partition("="))
        if key in named:
            raise InputError(f"{name}: {key} is given twice")
        if equals:
            named[key] = value
        elif named:
            raise InputError(f"{name}: {part!r} needs a name, since it follows a named value; write decimals as 2.5")
        else:
            plain.append(part)
    return name.lower(), plain, named


def from_words(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """`function`, taking its arguments as text or numbers, and naming itself and the argument in its errors.

    An `int` parameter is a whole number, `delay` is a time, and any other is a rate. `bw` stands for `capacity`.
    """
    parameters = inspect.signature(function).parameters
    places = [key for key, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]

    @wraps(function)
    def call(*plain: object, **named: object) -> T:
        try:
            if len(plain) > len(places):
                takes = f"only {' and '.join(places)} may go" if places else "it takes no value"
                raise InputError(f"too many values; {takes} without a name")
            given = dict(zip(places, plain, strict=False))
            for word, value in named.items():
                key = "capacity" if word == "bw" else word
                if key not in parameters:
                    raise InputError(f"unknown parameter {word!r}; {suggest(word, parameters)}")
                if key in given:
                    raise InputError(f"{key} is given twice")
                given[key] = value
            return function(**{key: _value(parameters[key], value) for key, value in given.items()})
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    return call


def _value(parameter: inspect.Parameter, given: object) -> float:
    try:
        if str(parameter.annotation).startswith("int"):
            if not re.fullmatch(r"[0-9]{1,20}", str(given)):
                raise InputError(f"expected a whole number, not {given!r}")
            return int(str(given))
        if parameter.name == "delay":
            return parse_time(given)
        if not (rate := parse_rate(given)):
            raise InputError("must be above zero")
        return rate
    except InputError as error:
        raise InputError(f"{parameter.name}: {error}") from None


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
