"""Finds policies by name, through the `fairmeter.allocators` entry points."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from pydantic import ValidationError

from fairmeter._errors import InputError, Subject, abbreviate
from fairmeter._policies._allocator import Allocator
from fairmeter._policies._policy_file import class_in_file, is_policy_file


@cache
def policy_entry_points() -> dict[str, EntryPoint]:
    """Return the entry point of each installed policy."""
    return {entry.name: entry for entry in entry_points(group="fairmeter.allocators")}


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of an error message about an unknown `word`: the nearest known one, or a short list of them."""
    names = list(known)
    if not names:
        return "there are none"
    close = get_close_matches(word, names, n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"choose from {abbreviate(names, 12)}"


def policies() -> list[str]:
    """Return the names of the installed policies."""
    return sorted(policy_entry_points())


def allocator_class(policy: str) -> type[Allocator]:
    """Return the class that implements a policy, installed or in a local file."""
    if is_policy_file(policy):
        return class_in_file(policy)
    if policy not in policy_entry_points():
        raise InputError(f"unknown policy {policy!r}; {suggest(policy, policies())}")
    entry = policy_entry_points()[policy]
    try:
        found = entry.load()
    except Exception as error:
        raise InputError(f"cannot load {entry.value}: {error}", subject=Subject("policy", policy)) from error
    if not (isinstance(found, type) and issubclass(found, Allocator)):
        raise InputError(f"{entry.value} is not a subclass of fairmeter.Allocator", subject=Subject("policy", policy))
    return found


def make_allocator(policy: str, options: Mapping[str, Any] | None = None) -> Allocator:
    """Create a policy's allocator. An error about an option has the place `("options", policy, option)`."""
    found = allocator_class(policy)
    try:
        return found.model_validate(dict(options or {}))
    except ValidationError as error:
        first = error.errors()[0]
        place = ("options", policy, *first["loc"])
        if first["type"] == "extra_forbidden":
            cause = f"unknown option; {suggest(str(first['loc'][-1]), found.model_fields)}"
        elif first["type"] == "missing":
            cause = "it has no default, so it must be given"
        elif first["type"] == "value_error":
            cause = str(first["ctx"]["error"])
        else:
            cause = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r}"
        raise InputError(cause, place=place) from None
    except Exception as error:  # from a third party's validator, or a type that pydantic cannot resolve
        raise InputError(f"{type(error).__name__}: {error}", place=("options", policy)) from error


def named_allocator(policy: str | Allocator, options: Mapping[str, Any]) -> tuple[str, Allocator]:
    """Return the name and the allocator of a policy that is given as either."""
    if isinstance(policy, str):
        return policy, make_allocator(policy, options)
    if not isinstance(policy, Allocator):
        raise InputError(f"policy: expected a name, 'FILE.py' or an instance of fairmeter.Allocator, not {policy!r}")
    if options:
        raise InputError(f"give the option {next(iter(options))} to {type(policy).__name__}(...) itself")
    return type(policy).__name__, policy
