"""The conformance check passes sound policies, and finds each kind of fault."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import EXAMPLES

from fairmeter import Allocation, Allocator, Evidence, IterativeAllocator, Problem, Routing, check_policy
from fairmeter.plugins.maxmin import MaxMin


def fair(problem):
    return replace(MaxMin().allocate(problem), evidence=Evidence())


def mistaking(problem, links=None, hosts=None, flows=None):
    """The fair answer to a problem whose links, hosts or flows are misread."""

    def changed(parts, change):
        return [replace(part, **change or {}) for part in parts]

    network = problem.network
    network = replace(network, links=changed(network.links, links), hosts=changed(network.hosts, hosts))
    other = fair(Problem(network, changed(problem.flows, flows)))
    return Allocation(replace(other.routing, problem=problem), other.path_rates)


def scaled(problem, factor):
    return Allocation(problem.routing, fair(problem).path_rates * factor)


def with_evidence(**methods):
    return lambda problem: replace(fair(problem), evidence=type("Broken", (Evidence,), methods)())


def merging(problem):
    """Credits each link with the capacity of those beside it."""
    network, routing = problem.network, problem.routing
    beside = (network.tails[:, None] == network.tails) & (network.heads[:, None] == network.heads)
    parts = np.where(beside, network.capacities, 0).sum(axis=1) / np.maximum(routing.incidence.sum(axis=0), 1)
    return Allocation(routing, np.minimum(routing.least(parts), problem.demands[routing.owners]))


def unrouted(problem):
    return Allocation(Routing.from_paths(problem, []), [], metered=False)


CALLS = itertools.count(1)
FAULTS = [
    (lambda p: scaled(p, 1.01), "shared links", "more than its capacity"),
    (lambda p: scaled(p, 0), "shared links", "nothing at all"),
    (lambda p: scaled(p, np.nan), "shared links", "the rate nan"),
    (lambda p: fair(p).rates, "shared links", "did not return an Allocation"),
    (lambda p: Allocation(p.routing, fair(p).path_rates, "why"), "shared links", "not a fairmeter.Evidence"),
    (lambda p: replace(fair(p), warnings="careful"), "shared links", "warnings must be"),
    (unrouted, "shared links", "no path"),
    (lambda p: scaled(p, min(1, 1 / len(p.flows))), "no flows", "ZeroDivisionError: division by zero (at "),
    (lambda p: mistaking(p, flows={"demand": 50}), "demands", "more than its demand"),
    (lambda p: mistaking(p, flows={"path": None}), "pinned paths", "leaves its pinned path"),
    (lambda p: Allocation(p.routing, fair(p).rates), "no route", "1 rates for 0 paths"),
    (lambda p: mistaking(p, links={"up": True}), "links that are down", "a link that is down"),
    (merging, "parallel links", "more than its capacity"),
    (lambda p: mistaking(p, links={"directed": False}), "directed links", "points the other way"),
    (lambda p: mistaking(p, hosts={"capacity": 99}), "hosts", "slow → a would carry"),
    (lambda p: scaled(p, 1 / next(CALLS)), "deterministic", "two different answers"),
    (with_evidence(check=lambda *_: []), "evidence", "also accepts"),
    (with_evidence(check=lambda *_: ["no"]), "shared links", "does not hold: no"),
    (with_evidence(details=lambda _, a: {"rates": a.rates}), "shared links", "plain JSON"),
    (with_evidence(details=lambda *_: {"levels": [{"prices": {"a": 1.0, "b": float("nan")}}]}), "shared links", "JSON"),
    (with_evidence(explain=lambda *_: None), "shared links", "must explain"),
]


@pytest.mark.parametrize(("rule", "title", "cause"), FAULTS, ids=[f"{title}: {cause}" for _, title, cause in FAULTS])
def test_a_fault_is_found(rule, title, cause):
    class Broken(Allocator):
        """A broken policy."""

        def allocate(self, problem):
            return rule(problem)

    assert cause in dict(fault.split(": ", 1) for fault in check_policy(Broken()))[title]


def stale(problem, previous, observed):
    same = previous and previous.problem.flows == problem.flows
    return Allocation(problem.routing, previous.path_rates) if same else fair(problem)


def counting(problem, previous, observed):
    rounds = previous.state if previous else []
    rounds.append(None)
    return replace(scaled(problem, 1 / len(rounds)), state=rounds)


def trusting(problem, previous, observed):
    return replace(fair(problem), state=observed and [observed.passed[flow.name] for flow in problem.flows])


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (stale, "after capacities fall"),
        (counting, "does it change `previous`?"),
        (trusting, "after flows join, policy Broken failed: KeyError"),
        (lambda problem, *_: scaled(problem, 0), "no round gives"),
    ],
)
def test_a_fault_in_a_round_is_found(rule, cause):
    class Broken(IterativeAllocator):
        """A policy that is broken only when it is live."""

        def allocate(self, problem):
            return fair(problem)

        def step(self, problem, previous, observed):
            return rule(problem, previous, observed)

    (fault,) = check_policy(Broken())
    assert fault.startswith("step: ") and cause in fault


def test_a_missing_description_is_found():
    class Terse(Allocator):
        def allocate(self, problem):
            return fair(problem)

    class Vague(Terse):
        """It has a summary."""

        level: int = 1

    assert check_policy(Terse()) == ["description: its class needs a docstring, whose first line is its summary"]
    assert check_policy(Vague()) == ["description: the option level needs a description"]


def test_a_dependence_on_the_process_is_found(tmp_path):
    source = (EXAMPLES / "allocator/equal_split.py").read_text()
    (tmp_path / "p.py").write_text(source.replace("(1 - self.reserve)", "(1 - hash('a') % 2**32 / 2**33)"))
    (fault,) = check_policy(str(tmp_path / "p.py"))
    assert fault.startswith("same in another process: it answers differently")


@pytest.mark.parametrize(("file", "options"), [("equal_split.py", {"reserve": 0.5}), ("slow_start.py", {})])
def test_the_examples_conform(file, options):
    assert check_policy(str(EXAMPLES / "allocator" / file), **options) == []
