"""Byers and Raz: the ring, the long flows, Theorem 1, and how fast the game converges.

The paper reports no sizes or figures for its experiments, so the random networks are our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from fairmeter import Allocation, Flow, Link, Network, Problem, allocate
from fairmeter._model import Floats
from fairmeter.plugins.tokens import Tokens
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._token_rounds import asynchronous, convergence, random_problem

_POLICIES = "maxmin", "tokens", "max-throughput"
_ROUNDING = 1e-6


def reproduce(study: Study) -> None:
    """Run the paper's examples, then the game on random networks."""
    _ring(study)
    _long_flows(study)
    _theorem_one(study)
    convergence(study)
    asynchronous(study)


def _ring(study: Study) -> None:
    study.progress("the ring")
    links = [Link(a, b, 1) for a, b in ("ab", "bc", "cd", "de", "ea", "da")]
    paths = {"1,2": "abc", "2,3": "bcd", "3,4": "cde", "4,5": "dea", "5,1": "eab", "1,3,6": "cdab"}
    problem = Problem(Network(tuple(links)), _pinned(paths))
    expected = np.array([4, 4, 3, 6, 3, 2]) / 9
    rounds = list(islice(_play(problem), 200))
    rates, split = rounds[-1].rates, rounds[-1].details["tokens"]["5,1"]["a → b"]
    study.claim(
        f"The ring's rates (section 4.1), after {len(rounds)} rounds",
        "4/9, 4/9, 1/3, 2/3, 1/3, 2/9",
        _listed(rates),
        np.allclose(rates, expected, rtol=_ROUNDING),
    )
    study.claim("Tokens of flow {5,1} on link 1", "3/4", f"{split:.4f}", abs(split - 0.75) < _ROUNDING)
    totals = _totals(problem)
    agrees = np.allclose(totals, [7 / 3, 22 / 9, 5 / 2], rtol=_ROUNDING)
    study.claim("The ring's totals: max-min, game, largest", "7/3, 22/9, 5/2", _listed(totals), agrees)

    study.table("ring", ["round", *paths], ([number, *each.rates.tolist()] for number, each in enumerate(rounds, 1)))
    axes = study.figure("ring").subplots()
    axes.hlines(expected, 1, 40, colors="0.7", linestyles="dotted", label="the paper's equilibrium")
    for name, series, style in zip(
        paths, np.array([each.rates for each in rounds[:40]]).T, ["-", "--", "-", "-", "--", "-"], strict=True
    ):
        axes.plot(range(1, 41), series, style, label=f"links {name}")
    axes.set(xlabel="round", ylabel="rate (a link carries 1)", ylim=(0, None), title="The ring, round by round")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _long_flows(study: Study) -> None:
    study.progress("the long flows")
    rows = []
    for k in (4, 16, 64, 256):
        hops = list(pairwise(f"s{number}" for number in range(k + 1)))
        network = Network(tuple(Link(a, b, 1) for a, b in hops))
        for m in sorted({1, math.isqrt(k) - 1}):
            ends = [("s0", f"s{k}")] * m + hops
            flows = tuple(Flow(f"f{number}", a, b, demand=1) for number, (a, b) in enumerate(ends))
            by_length = float(allocate(network, flows, "tokens", budgets="path-length").rates.sum())
            rows.append([k, m, *_totals(Problem(network, flows)), by_length])
    study.table("long-flows", ["links", "long_flows", *_POLICIES, "tokens_by_path_length"], rows)
    fair, game, most, by_length = rows[-1][2:]  # of the last k and m
    subject, expected = f"{m} long flows on {k} links (section 3)", (k + math.sqrt(k) - 1) / math.sqrt(k)
    agrees = np.allclose([fair, most], [expected, k], rtol=_ROUNDING)
    study.claim(f"{subject}: max-min and largest totals", _listed([expected, k]), _listed([fair, most]), agrees)
    study.claim(
        f"{subject}: budgets",
        "equal ones favour short flows; by length, all compete equally",
        f"totals {game:.5g} and {by_length:.5g}; max-min's is {fair:.5g}",
        game > fair and math.isclose(by_length, fair, rel_tol=_ROUNDING),
    )


def _theorem_one(study: Study) -> None:
    study.progress("Theorem 1")
    network = Network((Link("a", "b", 5), Link("b", "c", 2), Link("c", "a", 2)))
    flows = _pinned({"f1": "cab", "f2": "ab", "f3": "abc", "f4": "bca", "f5": "bca"})
    rng = np.random.default_rng([study.seed, 1])
    problems = [random_problem(rng, 8, 10) for _ in range(2000 if study.full else 200)]
    (fair, game, most), *totals = map(_totals, [Problem(network, flows), *problems])
    study.table(
        "totals", ["network", *_POLICIES], [["triangle", fair, game, most], *([n, *t] for n, t in enumerate(totals))]
    )
    below = sum(total < least * (1 - _ROUNDING) for least, total, _ in totals)
    study.claim(
        "Theorem 1: the game's total",
        "never below max-min's",
        f"{game:.4g} against {fair:.4g} on a triangle; below it on {below} of {len(totals)} random networks",
        game >= fair and not below,
    )


def _pinned(paths: dict[str, str]) -> tuple[Flow, ...]:
    return tuple(Flow(name, path[0], path[-1], path=tuple(path)) for name, path in paths.items())


def _play(problem: Problem) -> Iterator[Allocation]:
    policy, allocation = Tokens(), None
    while True:
        yield (allocation := policy.step(problem, allocation, None))


def _totals(problem: Problem) -> list[float]:
    return [float(allocate(problem.network, problem.flows, policy).rates.sum()) for policy in _POLICIES]


def _listed(values: Sequence[float] | Floats) -> str:
    return ", ".join(f"{value:.5g}" for value in values)
