"""Wu and Chien's section VI: each node has its own control interval and each session its round-trip time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fairmeter._model import Floats
from fairmeter._problems import Problem
from fairmeter.plugins.maxmin_adaptive import TICK, asynchronous
from fairmeter.reproduce._adaptive_synchronous import DISTANCE, NEAR, Run, play
from fairmeter.reproduce._lambda_networks import all_to_all, five_to_one, random_case
from fairmeter.reproduce._study import Study

_SAMPLE = 0.05  # seconds between the moments that are kept
_ROUND_TRIPS = 0.001, 0.1
_HORIZON = 20  # seconds


def _record(problem: Problem, ticks: Iterator[Floats], seconds: float) -> Run:
    return Run(problem, np.array(list(islice(ticks, 0, round(seconds / TICK) + 1, round(_SAMPLE / TICK)))))


def _times(run: Run) -> Floats:
    return np.round(np.arange(len(run.rates), dtype=np.float64) * _SAMPLE, 3)


def _trajectories(study: Study, name: str, title: str, run: Run) -> None:
    study.table(name, ["seconds", *run.problem.index], np.column_stack([_times(run), run.rates]).tolist())
    axes = study.figure(name).subplots()
    axes.plot(_times(run), run.rates, linewidth=1)
    axes.set(xlabel="seconds", ylabel="each session's rate / capacity", title=title)


def joining(study: Study) -> None:
    """Figure 10."""
    problem, round_trips = five_to_one([1] * 5), [0.1, 0.075, 0.05, 0.025, 0.001]
    ticks = asynchronous(problem, ends_only=True, round_trips=round_trips, joins=np.arange(5) * 8, seed=study.seed)
    run = _record(problem, ticks, 40)
    _trajectories(study, "fig10-joining", "Five sessions join one sink, 8 s apart", run)
    error = max(np.abs(run.rates[round(8 * n / _SAMPLE) - 1, :n] * n - 1).max() for n in range(1, 6))
    study.claim("Five sessions join in turn", "equal shares each time", f"equal within {error:.2%}", error < NEAR)


def four_to_four(study: Study) -> None:
    """Figure 11."""
    problem, seconds, ends = all_to_all([1] * 4, [1] * 4), [], []
    round_trips = np.random.default_rng(study.seed).uniform(*_ROUND_TRIPS, 16)
    for beta in (0.2, 0.05):
        ticks = asynchronous(problem, beta=beta, ends_only=True, round_trips=round_trips, seed=study.seed)
        run = _record(problem, ticks, 12)
        _trajectories(study, f"fig11-four-to-four-beta-{beta * 100:02.0f}", f"Four to four, β = {beta}", run)
        seconds.append(run.settled * _SAMPLE)
        ends += run.rates[-1].tolist()
    study.claim("Four to four: rates", "all 0.25", f"{min(ends):.4f} to {max(ends):.4f}", max(seconds) < np.inf)
    ours = f"{seconds[1]:.3g} s against {seconds[0]:.3g} s"
    study.claim("Four to four: β = 0.05 against 0.2", "slower", ours, seconds[1] > seconds[0])


def larger_networks(study: Study) -> None:
    """Figures 12 to 15. The paper gives no demands or opening rates here, so they are as in section V-C."""
    random, between = np.random.default_rng(study.seed), []
    rows: list[tuple[object, ...]] = []
    panels = study.figure("fig12-14-asynchronous", 11).subplots(1, 3)
    for axes, nodes, cases in zip(panels, (32, 128, 1024), (30, 30, 30) if study.full else (4, 3, 2), strict=True):
        seconds = []
        for case in range(cases):
            study.progress(f"asynchronous case {case + 1} of {cases} with {nodes} nodes")
            problem, (alpha, beta) = random_case(nodes, random), random.uniform(0.05, 0.15, 2).tolist()
            start, delays = random.uniform(0, problem.demands), random.uniform(*_ROUND_TRIPS, len(problem.flows))
            seed = int(random.integers(2**32))
            ticks = asynchronous(
                problem, alpha=alpha, beta=beta, start=start, ends_only=True, round_trips=delays, seed=seed
            )
            run, in_step = _record(problem, ticks, _HORIZON), play(problem, 300, start, alpha, beta)
            seconds.append(run.settled * _SAMPLE)
            between.append(in_step.settled * 0.001 <= seconds[-1] <= in_step.settled * 0.1)
            axes.plot(_times(run), run.distances, "C0", linewidth=0.8, label=None if case else "asynchronous")
            points = np.column_stack([_times(run), run.distances]).tolist()
            rows += [(nodes, case, alpha, beta, *point) for point in points]
            if case == 0:
                for colour, slot in enumerate((1, 50, 100), 1):
                    times = np.arange(len(in_step.rates)) * slot / 1000
                    axes.plot(times, in_step.distances, f"C{colour}--", label=f"first case in {slot} ms slots")
                if nodes == 32:
                    _trajectories(study, "fig15-sessions", "64 sessions among 32 asynchronous nodes", run)
        axes.set(xlabel="seconds", ylabel=DISTANCE, title=f"{nodes} nodes, {cases} cases", xlim=(-0.2, 10))
        worst = f"at most {max(seconds):.3g} s" if max(seconds) < np.inf else f"some over {_HORIZON} s"
        ours = f"{worst}, median {np.median(seconds):.3g} s ({cases} cases)"
        study.claim(f"{nodes} nodes, asynchronous: time", "at most 6 s", ours, max(seconds) <= 6)
    panels[0].legend()
    study.table("fig12-14-asynchronous", ["nodes", "case", "alpha", "beta", "seconds", "distance"], rows)
    ours = f"in {sum(between)} of {len(between)} cases, judged by the time to D < {NEAR}"
    study.claim("Asynchronous distance", "between those of 1 ms and 100 ms slots", ours, all(between))
