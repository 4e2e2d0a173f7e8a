"""Wu and Chien's section VI: each node has its own control interval and each session its round-trip time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from matplotlib.axes import Axes

from fairmeter import Floats, Problem
from fairmeter.plugins.maxmin_adaptive import TICK, asynchronous
from fairmeter.reproduce._adaptive_synchronous import (
    DISTANCE_LABEL,
    EQUILIBRIUM_DISTANCE,
    EQUILIBRIUM_THRESHOLD,
    NETWORK_SIZES,
    VISIBLE_DISTANCE,
    Run,
    fair_rates,
    simulate,
)
from fairmeter.reproduce._lambda_networks import all_to_all, five_to_one, random_case
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Judgement, above, at_most, over_seeds, spread

_SAMPLE_INTERVAL = 0.05  # seconds
_ROUND_TRIP_RANGE = 0.001, 0.1  # seconds
_JOIN_INTERVAL = 8  # seconds
_CLAIMED_SECONDS = 6  # to equilibrium
_FIRST_SEED_SECONDS = 20  # the other seeds need only show what is done in the paper's time
_REST_DISTANCE = 1e-12
_REST_SAMPLES = 10  # after this many within that distance of equilibrium, no older message is on its way


def joining(study: Study) -> None:
    """Rerun Figure 10: five sessions join one sink, one after another."""
    round_trips = [0.1, 0.075, 0.05, 0.025, 0.001]
    count = len(round_trips)
    problem = five_to_one([1] * count)
    joins = np.arange(count) * _JOIN_INTERVAL
    errors = []
    for seed in study.seeds:
        ticks = asynchronous(problem, ends_only=True, round_trips=round_trips, joins=joins, seed=seed)
        run = _record(problem, ticks, seconds=count * _JOIN_INTERVAL)
        if seed == study.seed:
            _keep_trajectories(study, "fig10-joining", f"Five sessions join one sink, {_JOIN_INTERVAL} s apart", run)
        phase_errors = []
        for active in range(1, count + 1):
            last_sample = round(active * _JOIN_INTERVAL / _SAMPLE_INTERVAL) - 1
            phase_errors.append(np.abs(run.rates[last_sample, :active] * active - 1).max())
        errors.append(max(phase_errors))
    judgement = at_most(EQUILIBRIUM_DISTANCE, errors, "equal within", "{:.2%}")
    judgement = judgement.by_our_threshold(f"equal is within {EQUILIBRIUM_DISTANCE:.1%}")
    study.claim("Five sessions join in turn", "equal shares each time", judgement)


def four_to_four(study: Study) -> None:
    """Rerun Figure 11."""
    problem = all_to_all([1] * 4, [1] * 4)
    betas = 0.2, 0.05
    seconds = np.zeros((study.seed_count, len(betas)))
    final_rates = []
    for (row, seed), (column, beta) in product(enumerate(study.seeds), enumerate(betas)):
        round_trips = np.random.default_rng(seed).uniform(*_ROUND_TRIP_RANGE, len(problem.flows))
        ticks = asynchronous(problem, beta=beta, ends_only=True, round_trips=round_trips, seed=seed)
        run = _record(problem, ticks, seconds=12)
        if seed == study.seed:
            _keep_trajectories(study, f"fig11-four-to-four-beta-{beta * 100:02.0f}", f"Four to four, β = {beta}", run)
        seconds[row, column] = run.settled * _SAMPLE_INTERVAL
        final_rates.append(run.rates[-1])

    held = [max(pair) < np.inf for pair in seconds]
    judgement = over_seeds(held, f"{np.min(final_rates):.4f} to {np.max(final_rates):.4f}")
    study.claim("Four to four: rates", "all 0.25", judgement.by_our_threshold(EQUILIBRIUM_THRESHOLD))
    fast, slow = seconds.T
    judgement = above(1, (slow / fast).tolist(), "the ratio of the times")
    study.claim("Four to four: β = 0.05 against 0.2", "slower", judgement.by_our_threshold(EQUILIBRIUM_THRESHOLD))


@dataclass(frozen=True, eq=False)
class _RandomCase:
    """One random case, simulated both asynchronously and in slots."""

    alpha: float
    beta: float
    run: Run
    slotted_run: Run

    @classmethod
    def draw(cls, nodes: int, rng: np.random.Generator, seconds: float) -> _RandomCase:
        problem = random_case(nodes, rng)
        alpha, beta = rng.uniform(0.05, 0.15, 2).tolist()
        start = rng.uniform(0, problem.demands)
        round_trips = rng.uniform(*_ROUND_TRIP_RANGE, len(problem.flows))
        seed = int(rng.integers(2**32))
        ticks = asynchronous(
            problem, alpha=alpha, beta=beta, start=start, ends_only=True, round_trips=round_trips, seed=seed
        )
        slotted_run = simulate(problem, slots=300, start=start, alpha=alpha, beta=beta)
        return cls(alpha, beta, _record(problem, ticks, seconds), slotted_run)

    @property
    def settling_seconds(self) -> tuple[float, float]:
        """The times to `EQUILIBRIUM_DISTANCE` and to `VISIBLE_DISTANCE`."""
        return self.run.settled * _SAMPLE_INTERVAL, self.run.settled_within(VISIBLE_DISTANCE) * _SAMPLE_INTERVAL

    @property
    def curves(self) -> Floats:
        """The distance over the paper's 6 s, as a share of the first: in 1 ms slots, asynchronous, in 100 ms slots."""
        times = _sample_times(self.run)
        slots = np.arange(len(self.slotted_run.rates))
        fast, slow = (np.interp(times, slots * length, self.slotted_run.distances) for length in _ROUND_TRIP_RANGE)
        return np.asarray(np.array([fast, self.run.distances, slow])[:, times <= _CLAIMED_SECONDS] / slow[0])


def asynchronous_networks(study: Study) -> None:
    """Rerun Figures 12 to 15. The paper gives no demands or starting rates here, so they are as in section V-C."""
    rngs = {seed: np.random.default_rng(seed) for seed in study.seeds}
    curves: dict[int, list[Floats]] = {seed: [] for seed in study.seeds}
    curve_rows: list[tuple[object, ...]] = []
    seed_rows: list[tuple[object, ...]] = []
    case_counts = (30, 30, 30) if study.full else (4, 3, 2)
    panels = study.figure("fig12-14-asynchronous", width=11).subplots(1, 3)
    for axes, nodes, cases in zip(panels, NETWORK_SIZES, case_counts, strict=True):
        times: dict[int, list[tuple[float, float]]] = {seed: [] for seed in study.seeds}
        for seed, number in product(study.seeds, range(cases)):
            study.progress(f"seed {seed}, asynchronous case {number + 1} of {cases} with {nodes} nodes")
            is_shown = seed == study.seed
            case = _RandomCase.draw(nodes, rngs[seed], _FIRST_SEED_SECONDS if is_shown else _CLAIMED_SECONDS)
            times[seed].append(case.settling_seconds)
            curves[seed].append(case.curves)
            columns = nodes, number, case.alpha, case.beta
            seed_rows.append((seed, *columns, *np.round(case.settling_seconds, 3).tolist()))
            if not is_shown:
                continue
            points = np.column_stack([_sample_times(case.run), case.run.distances]).tolist()
            curve_rows += [(*columns, *point) for point in points]
            _draw_case(axes, case, is_first=number == 0)
            if nodes == NETWORK_SIZES[0] and number == 0:
                _keep_trajectories(study, "fig15-sessions", "64 sessions among 32 asynchronous nodes", case.run)
        axes.set(xlabel="seconds", ylabel=DISTANCE_LABEL, title=f"{nodes} nodes, {cases} cases", xlim=(-0.2, 10))
        _judge_time(study, nodes, list(times.values()))
    panels[0].legend()

    study.table("fig12-14-asynchronous", ["nodes", "case", "alpha", "beta", "seconds", "distance"], curve_rows)
    time_columns = f"seconds_to_{EQUILIBRIUM_DISTANCE}", f"seconds_to_{VISIBLE_DISTANCE}"
    study.table("asynchronous-by-seed", ["seed", "nodes", "case", "alpha", "beta", *time_columns], seed_rows)
    judgement = _between(np.mean(list(curves.values()), axis=1))
    study.claim("Asynchronous distance", "between those of 1 ms and 100 ms slots", judgement)


def _record(problem: Problem, ticks: Iterator[Floats], seconds: float) -> Run:
    """Sample a simulation. The rule reaches equilibrium exactly and stays there, so the rest need not be simulated."""
    equilibrium = fair_rates(problem)
    rates = np.empty((round(seconds / _SAMPLE_INTERVAL) + 1, len(equilibrium)))
    samples = islice(ticks, 0, round(seconds / TICK) + 1, round(_SAMPLE_INTERVAL / TICK))
    samples_at_rest = 0
    for index, sample in enumerate(samples):
        rates[index] = sample
        is_at_rest = np.abs(sample - equilibrium).max() < _REST_DISTANCE
        samples_at_rest = samples_at_rest + 1 if is_at_rest else 0
        if samples_at_rest == _REST_SAMPLES:
            rates[index:] = sample
            break
    return Run(problem, rates)


def _sample_times(run: Run) -> Floats:
    return np.round(np.arange(len(run.rates), dtype=np.float64) * _SAMPLE_INTERVAL, 3)


def _keep_trajectories(study: Study, name: str, title: str, run: Run) -> None:
    """Add a table and a figure of each session's rate."""
    study.table(name, ["seconds", *run.problem.index], np.column_stack([_sample_times(run), run.rates]).tolist())
    axes = study.figure(name).subplots()
    axes.plot(_sample_times(run), run.rates, linewidth=1)
    axes.set(xlabel="seconds", ylabel="each session's rate / capacity", title=title)


def _draw_case(axes: Axes, case: _RandomCase, *, is_first: bool) -> None:
    label = "asynchronous" if is_first else None
    axes.plot(_sample_times(case.run), case.run.distances, "C0", linewidth=0.8, label=label)
    if is_first:
        for colour, milliseconds in enumerate((1, 50, 100), 1):
            times = np.arange(len(case.slotted_run.rates)) * milliseconds / 1000
            axes.plot(times, case.slotted_run.distances, f"C{colour}--", label=f"first case in {milliseconds} ms slots")


def _judge_time(study: Study, nodes: int, times: Sequence[Sequence[tuple[float, float]]]) -> None:
    """Judge the paper's time to equilibrium. `times` has each seed's and each case's `settling_seconds`."""
    late, visibly_late = np.sum(np.greater(times, _CLAIMED_SECONDS), axis=1).T.tolist()
    judgement = (
        at_most(0, late, f"cases of {len(times[0])} that take longer")
        .by_our_threshold(EQUILIBRIUM_THRESHOLD)
        .with_note(f"With D under {VISIBLE_DISTANCE}: {spread(visibly_late)}.")
        .undecided("The paper gives no demands or starting rates, so they are ours.")
    )
    study.claim(f"{nodes} nodes, asynchronous: time", f"at most {_CLAIMED_SECONDS} s", judgement)


def _between(curves: Floats) -> Judgement:
    """Judge whether the asynchronous curve lies between the two slotted ones. `curves` has each seed's mean curves.

    The paper compares whole curves by eye, so this compares the areas under them.
    """
    fast, middle, slow = curves.sum(axis=2).T
    positions = (middle - fast) / (slow - fast)
    label = "the area under the mean curve, from 0 for 1 ms slots to 1 for 100 ms slots"
    is_nearer_fast = positions.mean() < 0.5
    judgement = above(0, positions.tolist(), label) if is_nearer_fast else at_most(1, positions.tolist(), label)
    excess = (curves[:, 1] - curves[:, 2]).max()
    return judgement.by_our_threshold(f"curves are compared by their areas over {_CLAIMED_SECONDS} s").with_note(
        f"At single moments the mean curve is up to {excess:.1%} of the first distance above that of 100 ms slots."
    )
