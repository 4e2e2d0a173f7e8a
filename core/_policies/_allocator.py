"""The interface that every policy implements, ours and a third party's alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from fairmeter._model._arrays import Floats
from fairmeter._problems._allocation import Allocation
from fairmeter._problems._problem import Problem


class Allocator(BaseModel, ABC):
    """A policy. Its fields are its options, and the first line of its docstring is its summary.

    Declare each option as a pydantic field with a default, its bounds and a description. An allocator
    is immutable and does no I/O.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    honours: ClassVar[frozenset[str]] = frozenset()
    """The flow fields, of `minimum`, `priority` and `group`, that its code obeys. Flows with another are refused.

    Add `ecmp` if it handles fractions in `problem.routing.incidence`, and not only ones.
    """

    shares_leftovers: ClassVar[bool] = True
    """Whether it may be called once for each priority, on the default paths, with what higher priorities leave."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "honours" not in vars(cls) and {"allocate", "step"} & set(vars(cls)):
            cls.honours = frozenset()  # what the parent honours says nothing about this code

    @abstractmethod
    def allocate(self, problem: Problem) -> Allocation:
        """Share the network among the flows. A flow with no route gets no path."""

    def chooses_paths(self) -> bool:
        """Return whether it picks among all paths. A comparison then ignores the scenario's `routing` for it.

        It is refused ECMP, priorities that it does not honour itself, and minimums without `minimums_fitted_by`.
        """
        return False

    def minimums_fitted_by(self) -> Allocator | None:
        """Return a max-min fair policy that has the same choice of paths as this one, or None for the default paths.

        That policy decides whether the minimums fit, and how they are cut after a failure.
        """
        return None


@dataclass(frozen=True, eq=False)
class Observation:
    """What the switches counted over the last control interval, in Mbit/s.

    `offered` is what reached each flow's meters and `passed` what they let through, by flow name; a flow
    that has only just joined is in neither. `loads` is what each arc carried, whoever sent it.
    """

    offered: Mapping[str, float]
    passed: Mapping[str, float]
    loads: Floats


class IterativeAllocator(Allocator):
    """A policy that can also advance one round at a time, against a live network."""

    discovers_demands: ClassVar[bool] = False
    """Whether rounds learn demands from observations. If so, a live controller is not told them."""

    @abstractmethod
    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round from `previous`, or the opening round if there is none. The rates must be feasible.

        Flows, demands and capacities may differ from `previous.problem`; flows are matched by name and arcs
        by number. Without an observation, every flow is taken to have sent what it wanted and was allowed.
        """
