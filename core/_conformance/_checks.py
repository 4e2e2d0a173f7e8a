"""Tests that a policy keeps the rules that callers rely on, whatever it counts as fair."""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fairmeter._blame import blaming
from fairmeter._conformance._cases import cases, field_cases, live_changes, random_problem
from fairmeter._errors import AllocationError, FairmeterError
from fairmeter._policies._allocator import Allocator, IterativeAllocator, Observation
from fairmeter._policies._registry import named_allocator
from fairmeter._problems._allocation import Allocation
from fairmeter._problems._problem import Problem
from fairmeter._solving._classes import has_checker
from fairmeter._solving._solve import call_policy, refused_fields

_ROUNDS = 4  # after each change


def check_policy(policy: str | Allocator, /, **options: Any) -> list[str]:
    """List what is wrong with a policy: one line for each check that it fails, and so none if it conforms.

    `policy` is an installed one's name, `FILE.py[:Class]` or an allocator. One that cannot be loaded raises
    `InputError`.

    >>> check_policy("maxmin")
    []
    """
    return [f"{title}: {fault}" for title, fault in run_checks(policy, options) if fault]


def run_checks(policy: str | Allocator, options: Mapping[str, Any]) -> Iterator[tuple[str, str | None]]:
    """Yield each check's title, with the first fault that it found or None."""
    tested = _PolicyUnderTest(*named_allocator(policy, options))
    checks: dict[str, Callable[[], None]] = {"description": tested.check_description}
    checks |= {title: partial(tested.check_answers, problems) for title, problems in cases().items()}
    checks |= {"evidence": tested.check_evidence, "deterministic": tested.check_deterministic}
    if tested.allocator.honours & field_cases().keys():
        checks["fields"] = tested.check_fields
    if isinstance(policy, str):
        checks["same in another process"] = partial(tested.check_other_process, options)
    if isinstance(tested.allocator, IterativeAllocator):
        checks["step"] = partial(tested.check_rounds, tested.allocator)
    for title, check in checks.items():
        fault = None
        try:
            with blaming(tested.name):
                check()
        except FairmeterError as error:
            fault = str(error)
        yield title, fault


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise AllocationError(fault)


@dataclass(frozen=True)
class _PolicyUnderTest:
    """A policy under test. Each check raises its first fault."""

    name: str
    allocator: Allocator

    def allocate(self, problem: Problem) -> Allocation:
        return call_policy(self.name, problem, self.allocator.allocate)

    def check_description(self) -> None:
        kind = type(self.allocator)
        _require((kind.__doc__ or "").strip(), "its class needs a docstring, whose first line is its summary")
        for option, field in kind.model_fields.items():
            _require(field.description, f"the option {option} needs a description")
        kind.model_json_schema()

    def check_answers(self, problems: list[Problem]) -> None:
        for problem in problems:
            allocation = self.allocate(problem)
            _require_some_rate(allocation)
            _require_explanations(allocation)
            faults = allocation.evidence.check(allocation)
            if faults:
                raise AllocationError(f"its own evidence does not hold: {faults[0]}")

    def check_fields(self) -> None:
        """Minimums and limits are checked in every answer. Priorities and groups' weights need cases that tell."""
        for field, problem in field_cases().items():
            if field not in self.allocator.honours or refused_fields(self.allocator, {field}):
                continue
            self.check_answers([problem])
            first, *others = self.allocate(problem).rates.tolist()
            if field == "priority":
                alone = self.allocate(replace(problem, flows=problem.flows[:1])).rates[0]
                _require(first >= 0.99 * alone, "a lower priority takes from a higher")
            elif field == "group":
                _require(sum(others) <= 1.01 * first, "a group gains by having more flows")

    def check_evidence(self) -> None:
        allocation = self.allocate(cases()["shared links"][-1])
        if allocation.metered and has_checker(allocation.evidence):
            wrong = (replace(allocation, path_rates=allocation.path_rates * factor) for factor in (0.5, 4))
            noticed = any(scaled.evidence.check(scaled) for scaled in wrong)
            _require(noticed, "its check also accepts half the rates, and four times the rates")

    def answers(self) -> list[str]:
        return [_as_text(self.allocate(random_problem(seed))) for seed in range(2)]

    def check_deterministic(self) -> None:
        _require(self.answers() == self.answers(), "the same problem got two different answers")

    def check_other_process(self, options: Mapping[str, Any]) -> None:
        """The controller is another process, where sets of names have another order."""
        expected = json.dumps(self.answers())
        child = subprocess.run(
            [
                sys.executable,
                "-c",
                f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as m; m._print_answers()",
            ],
            input=pickle.dumps((self.name, dict(options))),
            capture_output=True,
            env={**os.environ, "PYTHONHASHSEED": "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"},
        )
        last_error_line = child.stderr.decode(errors="replace").strip().split("\n")[-1]
        _require(not child.returncode, last_error_line or "it crashed")
        same = child.stdout.splitlines()[-1:] == [expected.encode()]
        _require(same, "it answers differently there; does it depend on a set's order, a hash or chance?")

    def check_rounds(self, allocator: IterativeAllocator) -> None:
        for observe in (_unobserved, _saturated, _idle):
            previous, served = None, False
            for when, problem in live_changes().items():
                for _ in range(_ROUNDS):
                    observed: Observation | None = observe(previous) if previous else None
                    step = partial(allocator.step, previous=previous, observed=observed)
                    try:
                        previous, again = (call_policy(self.name, problem, step) for _ in range(2))
                        _require_explanations(previous)
                        same = _as_text(previous) == _as_text(again)
                        _require(same, "the same round got two different answers; does it change `previous`?")
                    except FairmeterError as error:
                        raise AllocationError(f"{when}, {error}") from error
                    served = served or bool(previous.rates.any()) or not previous.metered
            _require(served or observe is _idle, "no round gives any flow anything")


def _require_some_rate(allocation: Allocation) -> None:
    """Giving nothing is always feasible, so that needs a check of its own."""
    problem = allocation.problem
    wanting = [flow for flow in problem.routing.owners.tolist() if problem.demands[flow] > 0]
    if not allocation.metered:
        _require(all(map(allocation.routing.paths_of, wanting)), "it gives no path to a flow that has a route")
    elif wanting:
        names = ", ".join(problem.flows[flow].name for flow in wanting)
        _require(allocation.rates.any(), f"it gives nothing at all to flows that have a route: {names}")


def _require_explanations(allocation: Allocation) -> None:
    for flow in allocation.problem.flows:
        reason = allocation.explain(flow.name)
        _require(isinstance(reason, str) and reason, f"its evidence must explain flow {flow.name} in text")
    warnings = allocation.warnings
    are_texts = not isinstance(warnings, str) and all(isinstance(warning, str) for warning in warnings)
    _require(are_texts, "warnings must be texts")
    _as_text(allocation)


def _as_text(allocation: Allocation) -> str:
    return json.dumps(allocation.to_dict())


def _unobserved(previous: Allocation) -> None:
    return None


def _saturated(previous: Allocation) -> Observation:
    passed = {share.flow.name: share.rate for share in previous.flows}
    return Observation({name: 1.5 * rate + 1 for name, rate in passed.items()}, passed, previous.loads)


def _idle(previous: Allocation) -> Observation:
    nothing = dict.fromkeys(previous.problem.index, 0.0)
    return Observation(nothing, nothing, np.zeros_like(previous.loads))


def _print_answers() -> None:
    """Run as the other process of `check_other_process`."""
    print(f"\n{json.dumps(_PolicyUnderTest(*named_allocator(*pickle.load(sys.stdin.buffer))).answers())}")
