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

MOST_PRIORITY = 10**9
MOST_SIZE = 10**18  # bytes
CONGESTION = re.compile(r"\w{1,15}", re.ASCII)


@dataclass(frozen=True, slots=True)
class Flow:
    """Traffic from `src` to `dst`, each a host or a switch. Rates are Mbit/s and times are seconds.

    With no `demand` it takes all that it can get. `path` lists switches and pins it under every policy.
    `offer` is what a UDP sender sends in a run; `start` and `stop` count from the start of traffic.
    It gets its `minimum` at least, or its demand if that is less. A higher `priority` is served first.
    Flows with the same `group` share as one. `congestion` is a TCP flow's congestion control, in place of the run's.
    A flow with a `size`, in bytes of payload, is a transfer: it ends when its last byte has arrived.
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
            amounts = ("demand", self.demand), ("offer", self.offer), ("start", self.start), ("minimum", self.minimum)
            for field, value in amounts:
                if value is not None and not 0 <= value < math.inf:
                    raise InputError(
                        f"{field} must be finite and not negative, not {value}", subject=Subject("flow", self.name)
                    )
        if not 0 < self.weight < math.inf:
            raise InputError(
                f"weight must be finite and above zero, not {self.weight}", subject=Subject("flow", self.name)
            )
        if self.stop is not None and not self.stop > self.start:
            raise InputError("stop must come after start", subject=Subject("flow", self.name))
        if self.protocol not in ("udp", "tcp"):
            raise InputError(f"protocol must be udp or tcp, not {self.protocol!r}", subject=Subject("flow", self.name))
        if self.src == self.dst:
            raise InputError(f"src and dst are both {self.src}", subject=Subject("flow", self.name))
        if type(self.priority) is not int or self.priority:
            object.__setattr__(self, "priority", _priority(self.name, self.priority))
        if self.group is not None and not (isinstance(self.group, str) and self.group):
            raise InputError(f"group must be a name, not {self.group!r}", subject=Subject("flow", self.name))
        if self.congestion is not None and (fault := congestion_fault(self.congestion, self.protocol)):
            raise InputError(f"congestion {fault}", subject=Subject("flow", self.name))
        if self.size is not None:
            object.__setattr__(self, "size", _size(self.name, self.size))


def scaled_flow(flow: Flow, factor: float) -> Flow:
    """A flow with its rates multiplied by `factor`, and its size with them, so that it takes as long."""
    demand, offer, minimum = (rate and rate * factor for rate in (flow.demand, flow.offer, flow.minimum))
    size = flow.size and max(1, round(flow.size * factor))
    return replace(flow, demand=demand, offer=offer, minimum=minimum, size=size)


def _size(flow: str, value: Any) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value <= MOST_SIZE and value % 1 == 0):
        raise InputError(
            f"size must be a whole number of bytes above zero, not {value!r}", subject=Subject("flow", flow)
        )
    return int(value)


def congestion_fault(name: object, protocol: str) -> str | None:
    """What is wrong with a flow's congestion control."""
    if not (isinstance(name, str) and CONGESTION.fullmatch(name)):
        return f"must be a name such as cubic or bbr, not {name!r}"
    return None if protocol == "tcp" else "is for TCP; give the flow the protocol tcp"


def _priority(flow: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or abs(int(value)) > MOST_PRIORITY:
        raise InputError(
            f"priority must be a whole number within ±{MOST_PRIORITY:,}, not {value!r}", subject=Subject("flow", flow)
        )
    return int(value)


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
    """Groups by name, each given as a `Group` or as its fields."""
    if not isinstance(given, Mapping):
        raise InputError(f"groups: expected a mapping from names to groups, not {type(given).__name__}")
    groups = {}
    for name, group in given.items():
        if not (isinstance(group, Group) or (isinstance(group, Mapping) and set(group) <= {"weight", "limit"})):
            raise InputError(f"group {name}: expected a Group, or its weight and limit by name, not {group!r}")
        try:
            groups[str(name)] = group if isinstance(group, Group) else Group(**group)
        except InputError as error:
            raise InputError(f"group {name}: {error}") from None
    return groups


class FlowNames:
    """Makes `a→b`, then `a→b#2`, and so on, avoiding the names that are taken."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)
        self._uses: Counter[str] = Counter()

    def make(self, src: str, dst: str) -> str:
        name = stem = f"{src}→{dst}"
        while name in self.taken:
            self._uses[stem] += 1
            name = f"{stem}#{self._uses[stem] + 1}"
        self.taken.add(name)
        return name
