"""Wu and Chien's section VI: each node has its own control interval and each session its round-trip time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from matplotlib.axes import Axes

from fairmeter._model import Floats
from fairmeter._problems import Problem
from fairmeter.plugins.maxmin_adaptive import TICK, asynchronous
from fairmeter.reproduce._adaptive_synchronous import (
    DISTANCE,
    NEAR,
    OUR_EQUILIBRIUM,
    VISIBLE,
    Run,
    fair_rates,
    play,
)
from fairmeter.reproduce._lambda_networks import all_to_all, five_to_one, random_case
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Judgement, above, at_most, over_seeds, spread

_SAMPLE = 0.05  # seconds between the moments that are kept
_ROUND_TRIPS = 0.001, 0.1
_HORIZON = 20  # seconds, for the first seed; the others need only show what is done in the paper's time
_CLAIMED = 6  # seconds to equilibrium
_EXACT, _REST = 1e-12, 10  # after so many moments this near equilibrium, no older message is on its way


def _record(problem: Problem, ticks: Iterator[Floats], seconds: float) -> Run:
    """The rule reaches equilibrium exactly and then stays there, so the rest need not be simulated."""
    fair, resting = fair_rates(problem), 0
    rates = np.empty((round(seconds / _SAMPLE) + 1, len(fair)))
    for moment, now in enumerate(islice(ticks, 0, round(seconds / TICK) + 1, round(_SAMPLE / TICK))):
        rates[moment] = now
        resting = resting + 1 if np.abs(now - fair).max() < _EXACT else 0
        if resting == _REST:
            rates[moment:] = now
            break
    return Run(problem, rates)


def _times(run: Run) -> Floats:
    return np.round(np.arange(len(run.rates), dtype=np.float64) * _SAMPLE, 3)


def _trajectories(study: Study, name: str, title: str, run: Run) -> None:
    study.table(name, ["seconds", *run.problem.index], np.column_stack([_times(run), run.rates]).tolist())
    axes = study.figure(name).subplots()
    axes.plot(_times(run), run.rates, linewidth=1)
    axes.set(xlabel="seconds", ylabel="each session's rate / capacity", title=title)


def joining(study: Study) -> None:
    """Figure 10."""
    problem, round_trips, errors = five_to_one([1] * 5), [0.1, 0.075, 0.05, 0.025, 0.001], []
    for seed in study.seeds:
        ticks = asynchronous(problem, ends_only=True, round_trips=round_trips, joins=np.arange(5) * 8, seed=seed)
        run = _record(problem, ticks, 40)
        if seed == study.seed:
            _trajectories(study, "fig10-joining", "Five sessions join one sink, 8 s apart", run)
        errors.append(max(np.abs(run.rates[round(8 * n / _SAMPLE) - 1, :n] * n - 1).max() for n in range(1, 6)))
    judgement = at_most(NEAR, errors, "equal within", "{:.2%}").by_our_threshold(f"equal is within {NEAR:.1%}")
    ours = f"equal within {errors[0]:.2%}"
    study.claim("Five sessions join in turn", "equal shares each time", ours, errors[0] < NEAR, judgement)


def four_to_four(study: Study) -> None:
    """Figure 11."""
    problem = all_to_all([1] * 4, [1] * 4)
    seconds, ends = np.zeros((study.seed_count, 2)), np.zeros((study.seed_count, 2, 16))
    for (row, seed), (column, beta) in product(enumerate(study.seeds), enumerate((0.2, 0.05))):
        round_trips = np.random.default_rng(seed).uniform(*_ROUND_TRIPS, 16)
        run = _record(problem, asynchronous(problem, beta=beta, ends_only=True, round_trips=round_trips, seed=seed), 12)
        if seed == study.seed:
            _trajectories(study, f"fig11-four-to-four-beta-{beta * 100:02.0f}", f"Four to four, β = {beta}", run)
        seconds[row, column], ends[row, column] = run.settled * _SAMPLE, run.rates[-1]
    held = [max(each) < np.inf for each in seconds]
    judgement = over_seeds(held, f"{ends.min():.4f} to {ends.max():.4f}").by_our_threshold(OUR_EQUILIBRIUM)
    study.claim("Four to four: rates", "all 0.25", f"{ends[0].min():.4f} to {ends[0].max():.4f}", held[0], judgement)
    fast, slow = seconds.T
    judgement = above(1, (slow / fast).tolist(), "the ratio of the times").by_our_threshold(OUR_EQUILIBRIUM)
    ours = f"{slow[0]:.3g} s against {fast[0]:.3g} s"
    study.claim("Four to four: β = 0.05 against 0.2", "slower", ours, slow[0] > fast[0], judgement)


@dataclass(frozen=True, eq=False)
class _Case:
    """One random case, played asynchronously and `in_step`."""

    alpha: float
    beta: float
    run: Run
    in_step: Run

    @classmethod
    def drawn(cls, nodes: int, random: np.random.Generator, seconds: float) -> _Case:
        problem, (alpha, beta) = random_case(nodes, random), random.uniform(0.05, 0.15, 2).tolist()
        start, delays = random.uniform(0, problem.demands), random.uniform(*_ROUND_TRIPS, len(problem.flows))
        seed = int(random.integers(2**32))
        ticks = asynchronous(
            problem, alpha=alpha, beta=beta, start=start, ends_only=True, round_trips=delays, seed=seed
        )
        return cls(alpha, beta, _record(problem, ticks, seconds), play(problem, 300, start, alpha, beta))

    @property
    def seconds(self) -> tuple[float, float]:
        return self.run.settled * _SAMPLE, self.run.within(VISIBLE) * _SAMPLE

    @property
    def curves(self) -> Floats:
        """Over the paper's 6 s, as shares of the first distance: in 1 ms slots, asynchronous, and in 100 ms slots."""
        times, slots = _times(self.run), np.arange(len(self.in_step.rates))
        fast, slow = (np.interp(times, slots * slot, self.in_step.distances) for slot in _ROUND_TRIPS)
        return np.asarray(np.array([fast, self.run.distances, slow])[:, times <= _CLAIMED] / slow[0])


def larger_networks(study: Study) -> None:
    """Figures 12 to 15. The paper gives no demands or opening rates here, so they are as in section V-C."""
    randoms = {seed: np.random.default_rng(seed) for seed in study.seeds}
    curves: dict[int, list[Floats]] = {seed: [] for seed in study.seeds}
    rows: list[tuple[object, ...]] = []
    by_seed: list[tuple[object, ...]] = []
    between = []
    panels = study.figure("fig12-14-asynchronous", 11).subplots(1, 3)
    for axes, nodes, cases in zip(panels, (32, 128, 1024), (30, 30, 30) if study.full else (4, 3, 2), strict=True):
        times: dict[int, list[tuple[float, float]]] = {seed: [] for seed in study.seeds}
        for seed, number in product(study.seeds, range(cases)):
            study.progress(f"seed {seed}, asynchronous case {number + 1} of {cases} with {nodes} nodes")
            case = _Case.drawn(nodes, randoms[seed], _HORIZON if seed == study.seed else _CLAIMED)
            times[seed].append(case.seconds)
            curves[seed].append(case.curves)
            by_seed.append((seed, nodes, number, case.alpha, case.beta, *np.round(case.seconds, 3).tolist()))
            if seed == study.seed:
                between.append(case.in_step.settled * 0.001 <= case.seconds[0] <= case.in_step.settled * 0.1)
                points = np.column_stack([_times(case.run), case.run.distances]).tolist()
                rows += [(nodes, number, case.alpha, case.beta, *point) for point in points]
                _draw(axes, case, is_first=number == 0)
                if (nodes, number) == (32, 0):
                    _trajectories(study, "fig15-sessions", "64 sessions among 32 asynchronous nodes", case.run)
        axes.set(xlabel="seconds", ylabel=DISTANCE, title=f"{nodes} nodes, {cases} cases", xlim=(-0.2, 10))
        _judge_time(study, nodes, list(times.values()))
    panels[0].legend()
    study.table("fig12-14-asynchronous", ["nodes", "case", "alpha", "beta", "seconds", "distance"], rows)
    header = ["seed", "nodes", "case", "alpha", "beta", f"seconds_to_{NEAR}", f"seconds_to_{VISIBLE}"]
    study.table("asynchronous-by-seed", header, by_seed)
    ours = f"in {sum(between)} of {len(between)} cases, judged by the time to D < {NEAR}"
    judgement = _between(np.mean(list(curves.values()), axis=1))
    study.claim("Asynchronous distance", "between those of 1 ms and 100 ms slots", ours, all(between), judgement)


def _draw(axes: Axes, case: _Case, *, is_first: bool) -> None:
    axes.plot(_times(case.run), case.run.distances, "C0", linewidth=0.8, label="asynchronous" if is_first else None)
    if is_first:
        for colour, slot in enumerate((1, 50, 100), 1):
            times = np.arange(len(case.in_step.rates)) * slot / 1000
            axes.plot(times, case.in_step.distances, f"C{colour}--", label=f"first case in {slot} ms slots")


def _judge_time(study: Study, nodes: int, times: Sequence[Sequence[tuple[float, float]]]) -> None:
    seconds = [near for near, _ in times[0]]
    worst = f"at most {max(seconds):.3g} s" if max(seconds) < np.inf else f"some over {_HORIZON} s"
    ours = f"{worst}, median {np.median(seconds):.3g} s ({len(seconds)} cases)"
    near, visible = np.sum(np.greater(times, _CLAIMED), axis=1).T.tolist()
    judgement = at_most(0, near, f"cases of {len(seconds)} that take longer").by_our_threshold(OUR_EQUILIBRIUM)
    judgement = judgement.noting(f"With D under {VISIBLE}: {spread(visible)}.")
    judgement = judgement.undecided("The paper gives no demands or starting rates, so they are ours.")
    study.claim(f"{nodes} nodes, asynchronous: time", "at most 6 s", ours, max(seconds) <= _CLAIMED, judgement)


def _between(curves: Floats) -> Judgement:
    """The paper compares whole curves by eye, so we compare the areas under each seed's mean `_Case.curves`."""
    fast, ours, slow = curves.sum(axis=2).T
    what = "the area under the mean curve, from 0 for 1 ms slots to 1 for 100 ms slots"
    places = (ours - fast) / (slow - fast)
    judgement = above(0, places.tolist(), what) if places.mean() < 0.5 else at_most(1, places.tolist(), what)
    excess = (curves[:, 1] - curves[:, 2]).max()
    return judgement.by_our_threshold(f"curves are compared by their areas over {_CLAIMED} s").noting(
        f"At single moments the mean curve is up to {excess:.1%} of the first distance above that of 100 ms slots."
    )
