"""A flow: traffic from one node to another."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fairmeter._errors import InputError


@dataclass(frozen=True, slots=True)
class Flow:
    """Traffic from `src` to `dst`, each a host or a switch. Rates are Mbit/s and times are seconds.

    With no `demand` it takes all that it can get. `path` lists switches and pins it under every policy.
    `offer` is what a UDP sender sends in a run; `start` and `stop` count from the start of traffic.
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

    def __post_init__(self) -> None:
        if self.path is not None:
            object.__setattr__(self, "path", tuple(self.path))
        for field, value in (("demand", self.demand), ("offer", self.offer), ("start", self.start)):
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"flow {self.name}: {field} must be finite and not negative, not {value}")
        if not 0 < self.weight < math.inf:
            raise InputError(f"flow {self.name}: weight must be finite and above zero, not {self.weight}")
        if self.stop is not None and not self.stop > self.start:
            raise InputError(f"flow {self.name}: stop must come after start")
        if self.protocol not in ("udp", "tcp"):
            raise InputError(f"flow {self.name}: protocol must be udp or tcp, not {self.protocol!r}")
        if self.src == self.dst:
            raise InputError(f"flow {self.name}: src and dst are both {self.src}")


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
