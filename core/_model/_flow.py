"""A flow: traffic from one node to another. A group: flows that share as one."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

from fairmeter._errors import InputError, Subject
from fairmeter._model._units import MOST_PRIORITY, MOST_SIZE, scaled_rate

_CONGESTION_NAME = re.compile(r"\w{1,15}", re.ASCII)


@dataclass(frozen=True, slots=True)
class Flow:
    """Traffic from `src` to `dst`, each a host or a switch. Rates are Mbit/s and times are seconds.

    - `demand`: the most that it wants. With none, it takes all that it can get.
    - `weight`: its share relative to other flows.
    - `path`: the switches that it is pinned to, under every policy.
    - `start`, `stop`: when it sends, counted from the start of traffic.
    - `offer`: what a UDP sender sends in a run.
    - `minimum`: the least that it gets, or its demand if that is less.
    - `priority`: a higher one is served first.
    - `group`: flows with the same group share as one.
    - `congestion`: a TCP flow's congestion control, in place of the run's.
    - `size`: bytes of payload. A flow with a size is a transfer, which ends when its last byte has arrived.
    """

    name: str
    src: str
    dst: str
    demand: float | None = None
    weight: float = 1.0
    path: tuple[str, ...] | None = None
    protocol: Literal["udp", "tcp"] = "udp"
    start: float = 0.0
    stop: float | None = None
    offer: float | None = None
    minimum: float | None = None
    priority: int = 0
    group: str | None = None
    congestion: str | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.path is not None:
            object.__setattr__(self, "path", tuple(self.path))
        if self.start or self.demand or self.offer or self.minimum:  # most of a backbone's pairs state none
            for field in ("demand", "offer", "start", "minimum"):
                value = getattr(self, field)
                if value is not None and not 0 <= value < math.inf:
                    raise self._error(f"{field} must be finite and not negative, not {value}")
        if not 0 < self.weight < math.inf:
            raise self._error(f"weight must be finite and above zero, not {self.weight}")
        if self.stop is not None and not self.stop > self.start:
            raise self._error("stop must come after start")
        if self.protocol not in ("udp", "tcp"):
            raise self._error(f"protocol must be udp or tcp, not {self.protocol!r}")
        if self.src == self.dst:
            raise self._error(f"src and dst are both {self.src}")
        if type(self.priority) is not int or self.priority:
            object.__setattr__(self, "priority", self._checked_priority(self.priority))
        if self.group is not None and not (isinstance(self.group, str) and self.group):
            raise self._error(f"group must be a name, not {self.group!r}")
        if self.congestion is not None:
            fault = congestion_fault(self.congestion, self.protocol)
            if fault:
                raise self._error(f"congestion {fault}")
        if self.size is not None:
            object.__setattr__(self, "size", self._checked_size(self.size))

    def _checked_priority(self, value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or abs(int(value)) > MOST_PRIORITY:
            raise self._error(f"priority must be a whole number within ±{MOST_PRIORITY:,}, not {value!r}")
        return int(value)

    def _checked_size(self, value: Any) -> int:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and 1 <= value <= MOST_SIZE and value % 1 == 0):
            raise self._error(f"size must be a whole number of bytes above zero, not {value!r}")
        return int(value)

    def _error(self, cause: str) -> InputError:
        return InputError(cause, subject=Subject("flow", self.name))


def scaled_flow(flow: Flow, factor: float) -> Flow:
    """Multiply a flow's rates by `factor`, and its size with them."""
    return replace(
        flow,
        demand=scaled_rate(flow.demand, factor),
        offer=scaled_rate(flow.offer, factor),
        minimum=scaled_rate(flow.minimum, factor),
        size=None if flow.size is None else max(1, round(flow.size * factor)),
    )


def congestion_fault(name: object, protocol: str) -> str | None:
    """Say what is wrong with the name of a flow's congestion control, or return None."""
    if not (isinstance(name, str) and _CONGESTION_NAME.fullmatch(name)):
        return f"must be a name such as cubic or bbr, not {name!r}"
    if protocol != "tcp":
        return "is for TCP; give the flow the protocol tcp"
    return None


@dataclass(frozen=True)
class Group:
    """A tenant. Its flows together rise in proportion to `weight`, and get no more than `limit` Mbit/s."""

    weight: float = 1.0
    limit: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 < self.weight < math.inf):
            raise InputError(f"weight must be finite and above zero, not {self.weight!r}")
        if self.limit is not None and not (isinstance(self.limit, Real) and 0 <= self.limit < math.inf):
            raise InputError(f"limit must be finite and not negative, not {self.limit!r}")


def as_groups(given: Mapping[str, Group | Mapping[str, Any]]) -> dict[str, Group]:
    """Return groups by name, from a mapping whose values are each a `Group` or its fields."""
    if not isinstance(given, Mapping):
        raise InputError(f"expected a mapping from names to groups, not {type(given).__name__}", place=("groups",))
    groups = {}
    for name, group in given.items():
        subject = Subject("group", str(name))
        if isinstance(group, Mapping) and set(group) <= {"weight", "limit"}:
            try:
                group = Group(**group)
            except InputError as error:
                raise InputError(error.cause, subject=subject) from None
        if not isinstance(group, Group):
            raise InputError(f"expected a Group, or its weight and limit by name, not {group!r}", subject=subject)
        groups[subject.name] = group
    return groups


class FlowNames:
    """Generates names for flows that have none: `a→b`, then `a→b#2` and so on, avoiding those that are `taken`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)
        self._uses: Counter[str] = Counter()

    def make(self, src: str, dst: str) -> str:
        """Return an unused name for a flow from `src` to `dst`, and mark it as taken."""
        name = stem = f"{src}→{dst}"
        while name in self.taken:
            self._uses[stem] += 1
            name = f"{stem}#{self._uses[stem] + 1}"
        self.taken.add(name)
        return name
