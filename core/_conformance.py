"""Tests that a policy keeps the rules that callers rely on, whatever it counts as fair."""

from __future__ import annotations

import json
import os
import pickle
import random
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._decomposition import has_checker
from fairmeter._errors import AllocationError, FairmeterError, blaming
from fairmeter._model import Flow, Host, Link, Network
from fairmeter._policy import Allocator, IterativeAllocator, Observation, named_allocator
from fairmeter._problem import Problem
from fairmeter._solve import call_policy, refused_fields

TRIANGLE = Network((Link("a", "b", 10), Link("b", "c", 6), Link("a", "c", 8)), switches=("island",))

_ROUNDS = 4  # after each change


def _problem(network: Network, *flows: Flow) -> Problem:
    return Problem(network, flows)


def random_problem(seed: int) -> Problem:
    """Draw a small connected network with hosts and extra links, some directed, and flows with demands and weights."""
    rng = random.Random(seed)
    switches = [f"s{number}" for number in range(rng.randint(3, 7))]
    links = [Link(name, rng.choice(switches[:n]), rng.uniform(1, 50)) for n, name in enumerate(switches) if n]
    for _ in range(3):
        src, dst = rng.sample(switches, 2)
        links.append(Link(src, dst, rng.uniform(1, 50), directed=rng.random() < 0.3))
    hosts = tuple(Host(f"h{n}", rng.choice(switches), rng.uniform(1, 20)) for n in range(3))
    network = Network(tuple(links), hosts)
    flows = []
    for number in range(rng.randint(1, 10)):
        src, dst = rng.sample(network.nodes, 2)
        demand = rng.choice([None, rng.uniform(0.1, 9)])
        flows.append(Flow(f"f{number}", src, dst, demand, rng.choice([1, 1, 2.5])))
    return _problem(network, *flows)


def cases() -> dict[str, list[Problem]]:
    """Return problems by what they test. Each kind has one with a lone flow, which no rule has a reason to starve."""
    ab = Flow("ab", "a", "b")
    ac = Flow("ac", "a", "c")
    ba = Flow("ba", "b", "a")
    pinned = Flow("pinned", "a", "c", path=("a", "b", "c"))
    lost = Flow("lost", "a", "island")
    idle = Flow("idle", "a", "b", demand=0)
    modest = Flow("modest", "a", "b", demand=0.5)
    broken = replace(TRIANGLE, links=(replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]))
    parallel = Network((Link("a", "b", 20, up=False), Link("a", "b", 3), Link("b", "a", 7), Link("b", "c", 9)))
    one_way = replace(TRIANGLE, links=tuple(replace(link, directed=True) for link in TRIANGLE.links))
    ring = Network(tuple(Link(src, dst, 5, directed=True) for src, dst in ("ab", "bc", "ca")))
    hosted = replace(TRIANGLE, hosts=(Host("slow", "a", 1), Host("free", "a"), Host("far", "c", 2)))
    pairs = [("slow", "far"), ("slow", "free"), ("free", "far"), ("b", "slow"), ("free", "b")]
    between_hosts = [*(Flow(f"{src}-{dst}", src, dst) for src, dst in pairs), Flow("local", "free", "a", demand=3)]
    return {
        "shared links": [_problem(TRIANGLE, ab), _problem(TRIANGLE, ab, ac, ba, Flow("heavy", "a", "b", weight=3))],
        "no flows": [_problem(TRIANGLE)],
        "demands": [_problem(TRIANGLE, *flows) for flows in ([modest], [idle], [idle, ab], [idle, modest, ab])],
        "pinned paths": [_problem(TRIANGLE, pinned), _problem(TRIANGLE, ac, pinned)],
        "no route": [_problem(TRIANGLE, lost), _problem(TRIANGLE, lost, ab)],
        "links that are down": [_problem(broken, ab), _problem(broken, pinned, ab)],
        "parallel links": [_problem(parallel, ac), _problem(parallel, ab, ac, ba, pinned)],
        "directed links": [_problem(ring, ba), _problem(ring, ab, ac, ba), _problem(one_way, ba, ac)],
        "hosts": [*(_problem(hosted, flow) for flow in between_hosts), _problem(hosted, *between_hosts)],
        "random networks": [random_problem(seed) for seed in range(8)],
    }


def field_cases() -> dict[str, Problem]:
    """Return, for each flow field, three flows on one link, of which the field favours the first."""
    first, second, third = (Flow(name, "a", "b") for name in ("first", "second", "third"))
    return {
        "minimum": _problem(TRIANGLE, replace(first, minimum=8), second, third),
        "priority": _problem(TRIANGLE, replace(first, priority=1), second, third),
        "group": _problem(TRIANGLE, first, replace(second, group="red"), replace(third, group="red")),
    }


def live_changes() -> dict[str, Problem]:
    """Return the problems that a live network goes through, in order."""
    problem = random_problem(0)
    network, flows = problem.network, problem.flows
    cut = replace(network, links=tuple(replace(link, up=n % 2 == 1) for n, link in enumerate(network.links)))
    return {
        "at the start": Problem(network, flows[:2]),
        "after flows join": problem,
        "after capacities fall": Problem(network.scaled(0.1), flows),
        "after links fail": Problem(cut, flows),
        "after links return": Problem(network, flows[::-1]),
        "after demands fall": Problem(network, tuple(replace(flow, demand=0.01) for flow in flows)),
        "after flows leave": Problem(network, flows[1::2]),
        "after all flows leave": Problem(network, ()),
        "after flows return": problem,
    }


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
