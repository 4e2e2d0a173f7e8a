"""Calls as Mininet's users write them: `ring,6,capacity=5`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from fairmeter._errors import InputError
from fairmeter._registry import suggest
from fairmeter._units import parse_rate, parse_time

T = TypeVar("T")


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
