"""Theorem 3.1's time: the rounds to within 1 + ε of the least congestion, against the network's size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from fairmeter import Floats
from fairmeter.plugins.reroute import Reroute
from fairmeter.reproduce._leaf_spine import HOPS, SPINES, LeafSpine
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Verdict, at_most, spread

_LEAVES = 4, 16, 64, 256
_MORE_LEAVES = 8, 32, 128
_FIT_FROM = 128  # arcs; among fewer, even log² m grows as fast as √m
_STRIDE = 100  # of the paper's rounds; each moves about a hundred-thousandth of a demand
_MOST_ROUNDS = {"paper": 2_000_000, "practical": 499}  # the policy's record of a longer run is thinned out
_EPSILONS = {"paper": 0.5, "practical": 0.02}  # the paper's time goes with 1 / ε², so it gets the coarsest allowed
_NAMES = {"paper": "the paper's rule", "practical": "our rule"}
_POWER = 0.5
_NOT_PROVED = "The theorem does not cover these constants."


@dataclass(frozen=True)
class _Row:
    constants: str
    epsilon: float
    seed: int
    leaves: int
    arcs: int
    flows: int
    first_over_optimum: float
    rounds: float


def growth(study: Study) -> None:
    """Both rules on the same networks, with all flows moving together. H stays 2, so that only log m may count."""
    leaves = sorted(_LEAVES + _MORE_LEAVES * study.full)
    rows = [row for seed in study.seeds for count in leaves for row in _measure(study, seed, count)]
    study.table("growth", list(vars(rows[0])), (list(vars(row).values()) for row in rows))
    arcs = np.multiply(leaves, 2.0 * SPINES)
    figure = study.figure("growth", 10)
    figure.suptitle(f"Rounds against size on leaf-spine networks: median and range over {study.seed_count} seeds")
    for axes, constants in zip(figure.subplots(1, 2), _NAMES, strict=True):
        rounds = np.reshape([row.rounds for row in rows if row.constants == constants], (study.seed_count, -1))
        _judge(study, constants, arcs, rounds, _stride_note(study) if constants == "paper" else _NOT_PROVED)
        _draw(axes, constants, arcs, rounds)


def _power(sizes: Floats, rounds: Floats) -> float:
    """The p that fits rounds ∝ size^p best."""
    return float(np.polyfit(np.log(sizes), np.log(rounds), 1)[0])


def paper_rounds(case: LeafSpine, goal: float, stride: int) -> float:
    """The rounds of the paper's rule until the congestion is at most `goal`; at least one stride."""
    congestions = islice(case.paper_rounds(_EPSILONS["paper"], stride), 1, _MOST_ROUNDS["paper"] // stride)
    return next((step * stride for step, congestion in enumerate(congestions, 1) if congestion <= goal), math.inf)


def practical_rounds(case: LeafSpine, goal: float) -> float:
    """The same for the practical constants. The policy stops only when it has proved as much, so not too early."""
    epsilon, most = _EPSILONS["practical"], _MOST_ROUNDS["practical"]
    policy = Reroute(moves="together", max_hops=HOPS, min_rate=0, epsilon=epsilon, tolerance=epsilon, max_rounds=most)
    points = policy.allocate(case.problem).details["convergence"]["points"]
    return next((int(number) for number, congestion in points if congestion <= goal), math.inf)


def _case(seed: int, leaves: int) -> LeafSpine:
    return LeafSpine(leaves, np.random.default_rng([seed, leaves]))


def _measure(study: Study, seed: int, leaves: int) -> list[_Row]:
    study.progress(f"seed {seed}, rounds on {leaves} leaves")
    case = _case(seed, leaves)
    least = case.least_congestion()
    facts = seed, leaves, len(case.capacities), len(case.problem.flows), next(case.paper_rounds(1)) / least
    coarse, fine = _EPSILONS.values()
    return [
        _Row("paper", coarse, *facts, paper_rounds(case, least * (1 + coarse), _STRIDE)),
        _Row("practical", fine, *facts, practical_rounds(case, least * (1 + fine))),
    ]


def _stride_note(study: Study) -> str:
    study.progress("the paper's rounds one by one")
    case = _case(study.seed, _LEAVES[0])
    goal = case.least_congestion() * (1 + _EPSILONS["paper"])
    exact, strided = (paper_rounds(case, goal, stride) for stride in (1, _STRIDE))
    return (
        f"Rounds are played {_STRIDE} at a time; on the first network that counts {strided:,}, "
        f"and one by one {exact:,}."
    )


def _judge(study: Study, constants: str, arcs: Floats, rounds: Floats, note: str) -> None:
    most, stopped = _MOST_ROUNDS[constants], int(np.isinf(rounds).sum())
    first, last = (f"{n:,.0f}" if n <= most else f"over {most:,}" for n in np.median(rounds[:, [0, -1]], axis=0))
    what = f"a median of {first} rounds on {arcs[0]:,.0f} arcs and {last} on {arcs[-1]:,.0f}; the power of m"
    arcs, rounds = arcs[arcs >= _FIT_FROM], np.minimum(rounds[:, arcs >= _FIT_FROM], most)
    judgement = at_most(_POWER, [_power(arcs, each) for each in rounds], what, "{:.2f}")
    logarithmic = spread([_power(np.log(arcs), each) for each in rounds], "{:.1f}")
    judgement = judgement.by_our_threshold(f"from {_FIT_FROM} arcs on, rounds grow more slowly than √m, for m arcs")
    if stopped:
        cut = f"Runs stopped at {most:,} rounds count as that, which understates the power: {stopped}."
        judgement = judgement.undecided(cut) if judgement.verdict is Verdict.AGREES else judgement.noting(cut)
    study.judged(
        f"Theorem 3.1's time, by {_NAMES[constants]} with ε = {_EPSILONS[constants]:g}",
        "polylogarithmic in the network's size, for paths of bounded length",
        judgement.noting(f"The power of log m is {logarithmic}. No range of sizes proves a bound.").noting(note),
        "rounds grow as m^{:.2f}",
    )


def _draw(axes: Axes, constants: str, arcs: Floats, rounds: Floats) -> None:
    most, stopped = _MOST_ROUNDS[constants], arcs[np.isinf(rounds).any(axis=0)]
    rounds = np.minimum(rounds, most)
    median, large = np.median(rounds, axis=0), arcs[arcs >= _FIT_FROM]
    first, relative = median[-len(large)], large / large[0]
    axes.loglog(arcs, median, "o-", label="measured")
    axes.fill_between(arcs, rounds.min(axis=0), rounds.max(axis=0), alpha=0.15)
    axes.plot(large, first * (np.log(large) / np.log(large[0])) ** 2, "C1--", label="in step with log² m")
    axes.plot(large, first * relative**_POWER, "C2-.", label="with √m, our threshold")
    axes.plot(large, first * relative, ":", color="0.4", label="with m")
    if len(stopped):
        axes.plot(stopped, np.full(len(stopped), most), "k^", markersize=9, label="stopped unfinished")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set(major_formatter="{x:,.0f}", minor_formatter=NullFormatter())
    axes.set_xticks(arcs, [f"{count:,.0f}" for count in arcs])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="arcs, m", ylabel=f"rounds to {1 + _EPSILONS[constants]:g} times the optimum")
    axes.set_title(f"{_NAMES[constants].capitalize()}, ε = {_EPSILONS[constants]:g}")
    axes.legend(frameon=False)
