"""Byers and Raz: the ring, the long flows, Theorem 1, and how fast the game converges.

The paper reports no sizes or figures for its experiments, so the random networks are our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import networkx as nx
import numpy as np

from fairmeter import Allocation, Floats, Flow, Link, Network, Problem, allocate
from fairmeter.plugins.tokens import Tokens
from fairmeter.plugins.tokens._solver import Game
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Verdict, at_most, over_seeds, spread

_SIZES = (10, 20), (30, 200), (100, 2000)  # switches and flows
_EPSILONS = 0.1, 0.01, 0.001
_CLOSE = 0.01
_ROUNDS = 2000
_QUICK = 100  # rounds; our reading of "extremely quickly", for ε = 1%
_TIMINGS = "synchronous", "asynchronous"
_ERROR = "worst flow's relative error"


def convergence(study: Study) -> None:
    """Section 6: rounds until every rate is near equilibrium, by the number of flows."""
    sizes, trials = [*_SIZES, *[(300, 10_000)] * study.full], 30 if study.full else 5
    rngs = {seed: np.random.default_rng([seed, 2]) for seed in study.seeds}
    axes = study.figure("convergence").subplots()
    rows, curves, medians = [], [], {}
    for switches, flows in sizes:
        by_seed = []
        for seed, rng in rngs.items():
            study.progress(f"seed {seed}, the game with {flows} flows")
            problems = (random_problem(rng, switches, flows) for _ in range(trials))
            enough = 0 if seed == study.seed else _CLOSE / 10  # only the first seed's curves are drawn
            by_seed.append([_errors(problem, _together(problem), enough) for problem in problems])
        for trial, errors in enumerate(by_seed[0]):
            rows.append([switches, flows, trial, *(_rounds_until(errors, each) for each in _EPSILONS)])
        least, median, most = np.quantile(by_seed[0], [0, 0.5, 1], axis=0)
        curves += [[flows, number, *each] for number, each in enumerate(np.c_[least, median, most].tolist(), 1)]
        axes.plot(range(1, _ROUNDS + 1), median, label=f"{flows:,} flows, {switches} switches")
        axes.fill_between(range(1, _ROUNDS + 1), least, most, alpha=0.15)
        needed = [[_rounds_until(errors, _CLOSE) for errors in each] for each in by_seed]
        medians[flows] = np.median(needed, axis=1)
        _judge_rounds(study, flows, needed)
    axes.set(xscale="log", yscale="log", ylim=(1e-6, 10), xlabel="round", ylabel=_ERROR)
    axes.set_title("Distance from equilibrium: median and range over random networks")
    axes.legend(frameon=False)
    study.table("rounds", ["switches", "flows", "trial", *(f"rounds_to_{each:g}" for each in _EPSILONS)], rows)
    study.table("convergence", ["flows", "round", "least_error", "median_error", "largest_error"], curves)
    (_, few), (_, many) = _SIZES[-2:]
    growth = at_most(math.sqrt(many / few), (medians[many] / medians[few]).tolist(), "the median rounds' ratio")
    study.judged(
        f"Rounds for {many:,} flows against {few:,} (section 6)",
        '"extremely quickly", so not in step with the flows',
        growth.by_our_threshold("rounds grow by less than the square root of the flows"),
        "{:.3g} times as many",
    )


def asynchronous(study: Study) -> None:
    """Section 4's aside. Flows' intervals differ up to tenfold, and a round is the longest."""
    figure, rows = study.figure("asynchronous", 11), []
    for axes, (switches, flows) in zip(figure.subplots(1, len(_SIZES), sharey=True), _SIZES, strict=True):
        needed: dict[str, list[float]] = {timing: [] for timing in _TIMINGS}
        for seed in study.seeds:
            study.progress(f"seed {seed}, the asynchronous game with {flows} flows")
            problem = random_problem(np.random.default_rng([seed, 3]), switches, flows)
            for colour, timing in enumerate(_TIMINGS):
                rates = _together(problem) if timing == "synchronous" else _apart(problem, seed)
                errors = _errors(problem, rates, _CLOSE / 10)
                needed[timing].append(_rounds_until(errors, _CLOSE))
                rows.append([seed, switches, flows, timing, needed[timing][-1], len(errors), float(errors[-1])])
                label = timing if seed == study.seed else None
                axes.loglog(range(1, len(errors) + 1), errors, f"C{colour}", linewidth=1, label=label)
        axes.set(xlabel="round (the longest interval)", title=f"{flows:,} flows", ylim=(_CLOSE / 10, 10))
        together, apart = needed.values()
        finding = f"rounds to 1% of it: {spread(apart, '{:g}')} (in common rounds: {spread(together, '{:g}')})"
        judgement = replace(over_seeds([rounds < math.inf for rounds in apart], finding), values=tuple(apart))
        study.judged(
            f"{flows:,} flows that update at different times (section 4)",
            '"asynchronous execution is possible": the same equilibrium',
            judgement.by_our_threshold(f"every rate within 1% in {_ROUNDS:,} rounds, each the longest interval"),
            "within 1% of it from round {:g} on",
        )
    figure.axes[0].set(ylabel=_ERROR)
    figure.axes[0].legend(frameon=False)
    figure.suptitle("Flows that update together and at their own times: a line for each seed")
    header = ["seed", "switches", "flows", "timing", f"rounds_to_{_CLOSE:g}", "rounds_played", "last_error"]
    study.table("asynchronous", header, rows)


def random_problem(rng: np.random.Generator, switches: int, flows: int) -> Problem:
    """Flows between random switches of a small-world graph of mean degree four, with capacities from 10 to 100."""
    graph = nx.connected_watts_strogatz_graph(switches, 4, 0.5, seed=int(rng.integers(1 << 31)))
    network = Network(tuple(Link(f"s{a}", f"s{b}", rng.uniform(10, 100)) for a, b in graph.edges))
    ends = (rng.choice(switches, 2, replace=False) for _ in range(flows))
    return Problem(network, tuple(Flow(f"f{number}", f"s{a}", f"s{b}") for number, (a, b) in enumerate(ends)))


def _judge_rounds(study: Study, flows: int, needed: Sequence[Sequence[float]]) -> None:
    medians = np.median(needed, axis=1).tolist()
    judgement = at_most(_QUICK, medians, f"each seed's median over {len(needed[0])} networks", "{:g}")
    judgement = judgement.by_our_threshold(f"{_QUICK} rounds")
    if judgement.verdict is Verdict.DISAGREES:
        judgement = judgement.undecided("To miss it refutes nothing that the paper says.")
    study.claim(
        f"Rounds until all of {flows:,} flows stay within 1% (section 6)",
        f'"extremely quickly"; no figure, we take a median of at most {_QUICK}',
        f"median {_count(medians[0])}, most {_count(max(needed[0]))} on {len(needed[0])} networks",
        medians[0] <= _QUICK,
        judgement,
    )


def _together(problem: Problem) -> Iterator[Floats]:
    """The rates of `Tokens.step`, round by round, where every flow plays. This is several times as fast."""
    return (played.rates for played in Game(problem.routing, problem.weights).rounds())


def _apart(problem: Problem, seed: int) -> Iterator[Floats]:
    policy, allocation = Tokens(timing="asynchronous", seed=seed), None
    while True:
        allocation = policy.step(problem, allocation, None)
        yield allocation.rates


def _errors(problem: Problem, rounds: Iterator[Floats], enough: float) -> Floats:
    """Each round's largest relative distance from the equilibrium of Newton's method, until it is under `enough`."""
    equilibrium, errors = Tokens().allocate(problem).rates, []
    for rates in islice(rounds, _ROUNDS):
        errors.append(np.abs(rates / equilibrium - 1).max())
        if errors[-1] < enough:
            break
    return np.array(errors)


def _rounds_until(errors: Floats, epsilon: float) -> float:
    """The round from which the error stays within `epsilon`; infinite if the last one's is not."""
    return math.inf if errors[-1] > epsilon else int(np.flatnonzero(errors > epsilon).max(initial=-1)) + 2


def _count(rounds: float) -> str:
    return f"{rounds:g}" if rounds < math.inf else f"over {_ROUNDS}"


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
