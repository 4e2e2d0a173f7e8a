"""Demands that change step by step, held as one array."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter._arrays import Floats, frozen
from fairmeter._errors import InputError

FIRST_STEP_ONLY = "this is the first step of the series; `fairmeter compare --no-traffic` plays them all"
_MAX_SPELT_OUT = 200_000  # demands; a document names the file of a larger series
_TIME_DIGITS = 9  # so that the third step of 0.1 s falls together with an event at 0.3 s


@dataclass(frozen=True, eq=False)
class DemandSeries:
    """Demands in Mbit/s, with a column for each name in `flows` and a row for each `step` of so many seconds.

    A flow does not send in a step in which its demand is zero. After the last step, its demands hold.
    `source` is the file that it was read from, with its choices.

    >>> DemandSeries(3, ["x", "y"], [[1, 2], [4, 0]]).seconds
    6.0
    """

    step: float
    flows: tuple[str, ...]
    demands: Floats
    source: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        try:
            demands = np.ascontiguousarray(self.demands, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("demands must be rows of numbers, all of one length", place=("series",)) from None
        object.__setattr__(self, "demands", frozen(demands.view()))
        if not 0 < self.step < math.inf:
            raise InputError(f"step must be finite and above zero, not {self.step}", place=("series",))
        if len(set(self.flows)) < len(self.flows):
            raise InputError("a flow has two columns", place=("series",))
        if demands.shape[1:] != (len(self.flows),) or not demands.size:
            cause = f"demands must have a row for each step and a column for each flow, not the shape {demands.shape}"
            raise InputError(cause, place=("series",))
        if not 0 <= demands.min() <= demands.max() < math.inf:
            raise InputError("demands must be finite and not negative", place=("series",))

    def __len__(self) -> int:
        return len(self.demands)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DemandSeries) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.step, self.flows, self.sha256

    @cached_property
    def sha256(self) -> str:
        """A digest of the demands."""
        return hashlib.sha256(self.demands.data).hexdigest()

    @property
    def seconds(self) -> float:
        """When the last step ends."""
        return self.start_of(len(self))

    def start_of(self, step: int) -> float:
        """Return when a step begins. The first has the number 0."""
        return round(step * float(self.step), _TIME_DIGITS)

    def until(self, seconds: float) -> DemandSeries:
        """Return the steps that begin before a time, or the first."""
        steps = max(1, math.ceil(round(seconds / self.step, _TIME_DIGITS)))
        return self if steps >= len(self) else replace(self, demands=self.demands[:steps].copy(), source="")

    def scaled(self, factor: float) -> DemandSeries:
        """Return this series with every demand multiplied by `factor`."""
        return self if factor == 1 else replace(self, demands=self.demands * factor, source="")

    def to_dict(self) -> dict[str, Any]:
        """Return the series as a scenario file holds it. A large one is given by its file and its digest."""
        if self.source and self.demands.size > _MAX_SPELT_OUT:
            return {"step": self.step, "source": self.source, "sha256": self.sha256}
        return {"step": self.step, "demands": dict(zip(self.flows, self.demands.T.tolist(), strict=True))}
