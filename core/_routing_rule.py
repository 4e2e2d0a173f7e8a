"""A scenario's `routing`, such as `ecmp,by=weight` or `ksp,k=4`: which paths flows take, or may choose among."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple, cast, get_args

from fairmeter._errors import InputError

Metric = Literal["hops", "delay", "weight"]
"""What makes a path short: the sum of this over its links."""

MAX_K = 256  # a flow can be enforced on no more paths
_DEFAULT_K = 4
_KEYS = {"shortest": ("by",), "ecmp": ("by",), "ksp": ("k", "by")}


class RoutingRule(NamedTuple):
    """A parsed `routing`. With `k`, a policy may choose among each flow's k shortest paths only."""

    ecmp: bool = False
    by: Metric = "hops"
    k: int | None = None

    @classmethod
    def parse(cls, routing: object) -> RoutingRule:
        """Parse a user's text. An error has the place `routing`.

        >>> RoutingRule.parse("ksp, by=delay")
        RoutingRule(ecmp=False, by='delay', k=4)
        """
        name, *settings = (part.strip() for part in str(routing).split(","))
        if name not in _KEYS:
            raise _error(f"must be shortest, ecmp or ksp, not {routing!r}")
        values: dict[str, str] = {}
        for setting in settings:
            key, equals, value = (part.strip() for part in setting.partition("="))
            if not equals or key not in _KEYS[name]:
                raise _error(f"{name} takes {' and '.join(f'{key}=' for key in _KEYS[name])}, not {setting!r}")
            if key in values:
                raise _error(f"{key} is given twice")
            values[key] = value

        by = values.get("by", "hops")
        if by not in get_args(Metric):
            raise _error(f"by must be hops, delay or weight, not {by!r}")
        k = values.get("k", str(_DEFAULT_K))
        if not (re.fullmatch(r"[0-9]{1,3}", k) and 1 <= int(k) <= MAX_K):
            raise _error(f"k must be a whole number from 1 to {MAX_K}, not {k!r}")
        return cls(name == "ecmp", cast(Metric, by), int(k) if name == "ksp" else None)

    def __str__(self) -> str:
        """Spell the rule in the one way in which it is stored."""
        text = "ecmp" if self.ecmp else "shortest"
        if self.k is not None:
            text = f"ksp,k={self.k}"
        return text if self.by == "hops" else f"{text},by={self.by}"


def normalize_routing(routing: object) -> str:
    """Check a user's `routing`, and return its stored spelling. An error has no place, since the caller knows that."""
    try:
        return str(RoutingRule.parse(routing))
    except InputError as error:
        raise InputError(error.cause) from None


def _error(cause: str) -> InputError:
    return InputError(cause, place=("routing",))
