"""Byers and Raz: the ring, the long flows, Theorem 1, and how fast the game converges.

The paper reports no sizes or figures for its experiments, so the random networks are our choice.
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
from fairmeter.reproduce._verdicts import Verdict, at_most, exact, over_seeds, settling_index, spread

_POLICIES = "maxmin", "tokens", "max-throughput"
_TOLERANCE = 1e-6  # relative
_RING_ROUNDS = 200
_RING_ROUNDS_DRAWN = 40

_SIZES = (10, 20), (30, 200), (100, 2000)  # switches and flows
_FULL_SIZE = 300, 10_000
_TABULATED_ERRORS = 0.1, 0.01, 0.001
_JUDGED_ERROR = 0.01
_STOP_ERROR = _JUDGED_ERROR / 10  # a run whose whole curve is not needed ends below this
_MAX_ROUNDS = 2000
_QUICK_ROUNDS = 100  # our reading of "extremely quickly"
_ERROR_LABEL = "worst flow's relative error"


def reproduce(study: Study) -> None:
    """Run the paper's examples, then the game on random networks."""
    _ring(study)
    _long_flows(study)
    _theorem_one(study)
    _convergence(study)
    _asynchronous(study)


def _ring(study: Study) -> None:
    """Section 4.1. A flow is named after the numbers of its links."""
    study.progress("the ring")
    links = [Link(src, dst, 1) for src, dst in ("ab", "bc", "cd", "de", "ea", "da")]
    paths = {"1,2": "abc", "2,3": "bcd", "3,4": "cde", "4,5": "dea", "5,1": "eab", "1,3,6": "cdab"}
    problem = Problem(Network(tuple(links)), _pinned_flows(paths))
    expected = np.array([4, 4, 3, 6, 3, 2]) / 9
    rounds = list(islice(_play(problem, Tokens()), _RING_ROUNDS))
    rates = np.array([allocation.rates for allocation in rounds])

    study.claim(
        f"The ring's rates (section 4.1), after {_RING_ROUNDS} rounds",
        "4/9, 4/9, 1/3, 2/3, 1/3, 2/9",
        exact(np.allclose(rates[-1], expected, rtol=_TOLERANCE), _format_list(rates[-1])),
    )
    tokens = rounds[-1].details["tokens"]["5,1"]["a → b"]
    study.claim("Tokens of flow {5,1} on link 1", "3/4", exact(abs(tokens - 3 / 4) < _TOLERANCE, f"{tokens:.4f}"))
    totals = _totals(problem)
    holds = np.allclose(totals, [7 / 3, 22 / 9, 5 / 2], rtol=_TOLERANCE)
    study.claim("The ring's totals: max-min, game, largest", "7/3, 22/9, 5/2", exact(holds, _format_list(totals)))

    study.table("ring", ["round", *paths], ([number, *row] for number, row in enumerate(rates.tolist(), 1)))
    axes = study.figure("ring").subplots()
    axes.hlines(expected, 1, _RING_ROUNDS_DRAWN, colors="0.7", linestyles="dotted", label="the paper's equilibrium")
    styles = "-", "--", "-", "-", "--", "-"  # dashed where two flows have the same rate
    for name, series, style in zip(paths, rates[:_RING_ROUNDS_DRAWN].T, styles, strict=True):
        axes.plot(range(1, _RING_ROUNDS_DRAWN + 1), series, style, label=f"links {name}")
    axes.set(xlabel="round", ylabel="rate (a link carries 1)", ylim=(0, None), title="The ring, round by round")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _long_flows(study: Study) -> None:
    """Section 3: long flows cross a whole line of links, each of which also has a flow of its own."""
    study.progress("the long flows")
    rows = []
    for link_count in (4, 16, 64, 256):
        hops = list(pairwise(f"s{number}" for number in range(link_count + 1)))
        network = Network(tuple(Link(src, dst, 1) for src, dst in hops))
        for long_count in sorted({1, math.isqrt(link_count) - 1}):
            ends = [("s0", f"s{link_count}")] * long_count + hops
            flows = tuple(Flow(f"f{number}", src, dst, demand=1) for number, (src, dst) in enumerate(ends))
            by_length = float(allocate(network, flows, "tokens", budgets="path-length").rates.sum())
            rows.append([link_count, long_count, *_totals(Problem(network, flows)), by_length])
    study.table("long-flows", ["links", "long_flows", *_POLICIES, "tokens_by_path_length"], rows)

    links, long_flows, maxmin, game, largest, by_length = rows[-1]
    subject = f"{long_flows} long flows on {links} links (section 3)"
    expected = [(links + math.sqrt(links) - 1) / math.sqrt(links), links]
    study.claim(
        f"{subject}: max-min and largest totals",
        _format_list(expected),
        exact(np.allclose([maxmin, largest], expected, rtol=_TOLERANCE), _format_list([maxmin, largest])),
    )
    holds = game > maxmin and math.isclose(by_length, maxmin, rel_tol=_TOLERANCE)
    study.claim(
        f"{subject}: budgets",
        "equal ones favour short flows; by length, all compete equally",
        exact(holds, f"totals {game:.5g} and {by_length:.5g}; max-min's is {maxmin:.5g}"),
    )


def _theorem_one(study: Study) -> None:
    """Try the theorem on a known counterexample, and on random networks."""
    study.progress("Theorem 1")
    triangle = Network((Link("a", "b", 5), Link("b", "c", 2), Link("c", "a", 2)))
    flows = _pinned_flows({"f1": "cab", "f2": "ab", "f3": "abc", "f4": "bca", "f5": "bca"})
    maxmin, game, largest = _totals(Problem(triangle, flows))
    rng = np.random.default_rng([study.seed, 1])
    count = 2000 if study.full else 200
    totals = [_totals(random_problem(rng, switches=8, flows=10)) for _ in range(count)]
    rows = [[number, *row] for number, row in enumerate(totals)]
    study.table("totals", ["network", *_POLICIES], [["triangle", maxmin, game, largest], *rows])

    below = sum(game_total < maxmin_total * (1 - _TOLERANCE) for maxmin_total, game_total, _ in totals)
    finding = f"{game:.4g} against {maxmin:.4g} on a triangle; below it on {below} of {count} random networks"
    study.claim("Theorem 1: the game's total", "never below max-min's", exact(game >= maxmin and not below, finding))


def _convergence(study: Study) -> None:
    """Section 6: count the rounds until every rate is near equilibrium, by the number of flows."""
    sizes = [*_SIZES, _FULL_SIZE] if study.full else _SIZES
    trials = 30 if study.full else 5
    rngs = {seed: np.random.default_rng([seed, 2]) for seed in study.seeds}
    axes = study.figure("convergence").subplots()
    round_rows = []
    curve_rows = []
    median_rounds = {}
    for switches, flows in sizes:
        by_seed = []
        for seed, rng in rngs.items():
            study.progress(f"seed {seed}, the game with {flows} flows")
            problems = (random_problem(rng, switches, flows) for _ in range(trials))
            stop_error = 0 if seed == study.seed else _STOP_ERROR  # only the first seed's curves are drawn
            by_seed.append([_errors(problem, _synchronous_rates(problem), stop_error) for problem in problems])
        rounds = [[_rounds_until(errors, _JUDGED_ERROR) for errors in runs] for runs in by_seed]
        median_rounds[flows] = np.median(rounds, axis=1)
        _judge_rounds(study, flows, rounds)

        for trial, errors in enumerate(by_seed[0]):
            round_rows.append([switches, flows, trial, *(_rounds_until(errors, limit) for limit in _TABULATED_ERRORS)])
        curves = np.quantile(by_seed[0], [0, 0.5, 1], axis=0)
        curve_rows += [[flows, number, *row] for number, row in enumerate(curves.T.tolist(), 1)]
        low, median, high = curves
        axes.plot(range(1, _MAX_ROUNDS + 1), median, label=f"{flows:,} flows, {switches} switches")
        axes.fill_between(range(1, _MAX_ROUNDS + 1), low, high, alpha=0.15)
    axes.set(xscale="log", yscale="log", ylim=(1e-6, 10), xlabel="round", ylabel=_ERROR_LABEL)
    axes.set_title("Distance from equilibrium: median and range over random networks")
    axes.legend(frameon=False)
    round_columns = [f"rounds_to_{limit:g}" for limit in _TABULATED_ERRORS]
    study.table("rounds", ["switches", "flows", "trial", *round_columns], round_rows)
    study.table("convergence", ["flows", "round", "least_error", "median_error", "largest_error"], curve_rows)

    few, many = (flows for _, flows in _SIZES[-2:])
    ratios = (median_rounds[many] / median_rounds[few]).tolist()
    judgement = at_most(math.sqrt(many / few), ratios, "the median rounds' ratio")
    study.claim(
        f"Rounds for {many:,} flows against {few:,} (section 6)",
        '"extremely quickly", so not in step with the flows',
        judgement.by_our_threshold("rounds grow by less than the square root of the flows"),
    )


def _judge_rounds(study: Study, flows: int, rounds: Sequence[Sequence[float]]) -> None:
    """Judge whether the game is quick. `rounds` has a row for each seed and a column for each network."""
    medians = np.median(rounds, axis=1).tolist()
    judgement = at_most(_QUICK_ROUNDS, medians, f"each seed's median over {len(rounds[0])} networks", "{:g}")
    judgement = judgement.by_our_threshold(f"{_QUICK_ROUNDS} rounds")
    if judgement.verdict is Verdict.DISAGREES:
        judgement = judgement.undecided("To miss it refutes nothing that the paper says.")
    study.claim(
        f"Rounds until all of {flows:,} flows stay within {_JUDGED_ERROR:.0%} (section 6)",
        f'"extremely quickly"; no figure, we take a median of at most {_QUICK_ROUNDS}',
        judgement,
    )


def _asynchronous(study: Study) -> None:
    """Section 4's aside. Flows' intervals differ up to tenfold, and a round is the longest."""
    figure = study.figure("asynchronous", width=11)
    rows = []
    for axes, (switches, flows) in zip(figure.subplots(1, len(_SIZES), sharey=True), _SIZES, strict=True):
        rounds: dict[str, list[float]] = {"synchronous": [], "asynchronous": []}
        for seed in study.seeds:
            study.progress(f"seed {seed}, the asynchronous game with {flows} flows")
            problem = random_problem(np.random.default_rng([seed, 3]), switches, flows)
            allocations = _play(problem, Tokens(timing="asynchronous", seed=seed))
            runs = {
                "synchronous": _synchronous_rates(problem),
                "asynchronous": (allocation.rates for allocation in allocations),
            }
            for colour, (timing, rates) in enumerate(runs.items()):
                errors = _errors(problem, rates, _STOP_ERROR)
                needed = _rounds_until(errors, _JUDGED_ERROR)
                rounds[timing].append(needed)
                rows.append([seed, switches, flows, timing, needed, len(errors), float(errors[-1])])
                label = timing if seed == study.seed else None
                axes.loglog(range(1, len(errors) + 1), errors, f"C{colour}", linewidth=1, label=label)
        axes.set(xlabel="round (the longest interval)", title=f"{flows:,} flows", ylim=(_STOP_ERROR, 10))
        _judge_asynchronous(study, flows, rounds["asynchronous"], rounds["synchronous"])
    figure.axes[0].set(ylabel=_ERROR_LABEL)
    figure.axes[0].legend(frameon=False)
    figure.suptitle("Flows that update together and at their own times: a line for each seed")
    header = ["seed", "switches", "flows", "timing", f"rounds_to_{_JUDGED_ERROR:g}", "rounds_played", "last_error"]
    study.table("asynchronous", header, rows)


def _judge_asynchronous(study: Study, flows: int, rounds: Sequence[float], synchronous: Sequence[float]) -> None:
    near = f"{_JUDGED_ERROR:.0%}"
    finding = f"rounds to {near} of it: {spread(rounds, '{:g}')} (in common rounds: {spread(synchronous, '{:g}')})"
    judgement = replace(over_seeds([count < math.inf for count in rounds], finding), values=tuple(rounds))
    study.claim(
        f"{flows:,} flows that update at different times (section 4)",
        '"asynchronous execution is possible": the same equilibrium',
        judgement.by_our_threshold(f"every rate within {near} in {_MAX_ROUNDS:,} rounds, each the longest interval"),
    )


def random_problem(rng: np.random.Generator, switches: int, flows: int) -> Problem:
    """Draw flows between random switches of a small-world graph of mean degree four, with capacities of 10 to 100."""
    graph = nx.connected_watts_strogatz_graph(switches, 4, 0.5, seed=int(rng.integers(1 << 31)))
    network = Network(tuple(Link(f"s{src}", f"s{dst}", rng.uniform(10, 100)) for src, dst in graph.edges))
    ends = (rng.choice(switches, 2, replace=False) for _ in range(flows))
    return Problem(network, tuple(Flow(f"f{number}", f"s{src}", f"s{dst}") for number, (src, dst) in enumerate(ends)))


def _pinned_flows(paths: dict[str, str]) -> tuple[Flow, ...]:
    return tuple(Flow(name, path[0], path[-1], path=tuple(path)) for name, path in paths.items())


def _play(problem: Problem, policy: Tokens) -> Iterator[Allocation]:
    allocation = None
    while True:
        allocation = policy.step(problem, allocation, None)
        yield allocation


def _synchronous_rates(problem: Problem) -> Iterator[Floats]:
    """Yield the rates of `Tokens.step` for a problem in which every flow plays, several times as fast."""
    return (current.rates for current in Game(problem.routing, problem.weights).rounds())


def _errors(problem: Problem, rounds: Iterator[Floats], stop_error: float) -> Floats:
    """Return each round's largest relative distance from the equilibrium, until it is under `stop_error`."""
    equilibrium = Tokens().allocate(problem).rates
    errors = []
    for rates in islice(rounds, _MAX_ROUNDS):
        errors.append(np.abs(rates / equilibrium - 1).max())
        if errors[-1] < stop_error:
            break
    return np.array(errors)


def _rounds_until(errors: Floats, limit: float) -> float:
    """Return the round, from 1, from which the error stays within `limit`; infinite if the last one's is not."""
    return settling_index(errors > limit) + 1


def _totals(problem: Problem) -> list[float]:
    """Return the total rate under each of `_POLICIES`."""
    return [float(allocate(problem.network, problem.flows, policy).rates.sum()) for policy in _POLICIES]


def _format_list(values: Sequence[float] | Floats) -> str:
    return ", ".join(f"{value:.5g}" for value in values)
