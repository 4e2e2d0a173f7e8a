"""Wu and Chien's section V: all nodes step together, once a slot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from fairmeter import Floats, Problem
from fairmeter._policy import make_allocator
from fairmeter.plugins.maxmin_adaptive import synchronous
from fairmeter.reproduce._lambda_networks import TABLE_I, all_to_all, five_to_one, random_case
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Judgement, Verdict, at_most, exact, settling_index, spread, unanimous

EQUILIBRIUM_DISTANCE = 1e-3  # the 2-norm distance that counts as equilibrium; the paper names none
VISIBLE_DISTANCE = 0.02  # about the least that one of the paper's figures would show
EQUILIBRIUM_THRESHOLD = f"equilibrium is a distance D under {EQUILIBRIUM_DISTANCE}"
DISTANCE_LABEL = "2-norm distance from equilibrium"
NETWORK_SIZES = 32, 128, 1024

_COARSE_DISTANCE = 0.05
_DEFAULT_STEP = 0.1  # the paper's α and β
_SLOTS_PER_COLUMN = 50  # of Table I
_TABLE_PRECISION = 5e-4  # it has three decimals
_SLOTS_DRAWN = 120

_CLAIMED_FIVE_TO_ONE_SLOTS = 20
_CLAIMED_THREE_TO_THREE_SLOTS = 30
_CLAIMED_SLOTS = 80


@dataclass(frozen=True)
class Run:
    """A problem's rates, with a row for each sample in time."""

    problem: Problem
    rates: Floats

    @cached_property
    def distances(self) -> Floats:
        """The paper's D(t): the distance from the max-min fair rates."""
        return np.asarray(np.linalg.norm(np.subtract(self.rates, fair_rates(self.problem)), axis=1))

    @property
    def settled(self) -> float:
        """The sample from which the rates stay at equilibrium; infinite if they end elsewhere."""
        return self.settled_within(EQUILIBRIUM_DISTANCE)

    def settled_within(self, distance: float) -> float:
        """Return the sample from which the rates stay within any distance."""
        return settling_index(self.distances >= distance)

    @property
    def peak_utilization(self) -> float:
        """The highest load of any node after the start, over its capacity."""
        return float(np.max(self.rates[1:] @ self.problem.routing.incidence / self.problem.network.capacities))


def fair_rates(problem: Problem) -> Floats:
    """Return the equilibrium."""
    return make_allocator("maxmin", {}).allocate(problem).rates


def simulate(
    problem: Problem, slots: int, *, start: ArrayLike = 0.0, alpha: float = _DEFAULT_STEP, beta: float = _DEFAULT_STEP
) -> Run:
    """Record slot 0 and this many more."""
    rates = synchronous(problem, alpha=alpha, beta=beta, start=start, ends_only=True)
    return Run(problem, np.array(list(islice(rates, slots + 1))))


def table_i(study: Study) -> None:
    """Rerun Table I and Figure 2: five sessions share one sink, and leave one by one."""
    rates = np.zeros((len(TABLE_I) * _SLOTS_PER_COLUMN + 1, 5))
    runs = []
    for column, (demands, expected) in enumerate(TABLE_I):
        first_slot = column * _SLOTS_PER_COLUMN
        active = len(demands)
        run = simulate(five_to_one(demands), _SLOTS_PER_COLUMN, start=rates[first_slot, :active])
        rates[first_slot + 1 : first_slot + _SLOTS_PER_COLUMN + 1, :active] = run.rates[1:]
        runs.append(run)
        holds = np.allclose(run.rates[-1], expected, rtol=0, atol=_TABLE_PRECISION)
        study.claim(
            f"Table I, column {column + 1}", _format_rates(expected), exact(holds, _format_rates(run.rates[-1]))
        )
    _claim_slots(study, "Five to one: slots to equilibrium", _CLAIMED_FIVE_TO_ONE_SLOTS, runs[0])

    names = [f"session {number}" for number in range(1, 6)]
    study.table("fig2-five-to-one", ["slot", *names], ([slot, *row] for slot, row in enumerate(rates.tolist())))
    axes = study.figure("fig2-five-to-one").subplots()
    for session, name in enumerate(names):
        axes.plot(rates[:, session], label=name)
    axes.plot(rates.sum(axis=1), "k--", linewidth=1, label="sink")
    axes.set(xlabel="slot", ylabel="rate / capacity", title="Five sources, one sink")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def parameter_sweeps(study: Study) -> None:
    """Rerun Figures 3 and 4."""
    first_demands, _ = TABLE_I[0]
    problem = five_to_one(first_demands)
    values = 0.05, 0.1, 0.15, 0.2
    sweeps = {
        "α": [simulate(problem, _CLAIMED_SLOTS, alpha=value) for value in values],
        "β": [simulate(problem, _CLAIMED_SLOTS, beta=value) for value in values],
    }
    rows: list[tuple[object, ...]] = []
    panels = study.figure("fig3-4-sweeps", width=9).subplots(1, 2, sharey=True)
    for axes, (name, runs) in zip(panels, sweeps.items(), strict=True):
        for value, run in zip(values, runs, strict=True):
            axes.plot(run.distances, label=f"{name} = {value}")
            rows += [(name, value, *point) for point in enumerate(run.distances.tolist())]
        axes.set(xlabel="slot", ylabel=DISTANCE_LABEL, title=f"Varying {name}; the other is {_DEFAULT_STEP}")
        axes.legend()

        slots = [run.settled for run in runs]
        counts = ", ".join(f"{count:g}" for count in slots)
        finding = f"{counts} slots for {name} = {values[0]} to {values[-1]}"
        judgement = exact(bool(np.all(np.diff(slots) < 0)), finding)
        study.claim(f"A larger {name}", "converges sooner", judgement.by_our_threshold(EQUILIBRIUM_THRESHOLD))
    study.table("fig3-4-sweeps", ["parameter", "value", "slot", "distance"], rows)


def three_to_three(study: Study) -> None:
    """Rerun Figure 6. The text says only that source 2 and sink 1 have less capacity; we take half."""
    run = simulate(all_to_all([1, 0.5, 1], [0.5, 1, 1]), slots=50, start=0.02 * np.arange(1, 10))
    subject = "Three to three (small nodes taken as 0.5): slots"
    _claim_slots(study, subject, _CLAIMED_THREE_TO_THREE_SLOTS, run, "The small nodes' capacity is ours too.")

    rows = ([slot, *row] for slot, row in enumerate(run.rates.tolist()))
    study.table("fig6-three-to-three", ["slot", *run.problem.index], rows)
    by_session, by_source = study.figure("fig6-three-to-three", width=9).subplots(1, 2)
    by_session.plot(run.rates)
    by_session.set(xlabel="slot", ylabel="rate", title="Nine sessions")
    by_source.plot(run.rates.reshape(-1, 3, 3).sum(axis=2), label=[f"source {number}" for number in (1, 2, 3)])
    by_source.set(xlabel="slot", ylabel="rate", title="Their sources")
    by_source.legend()


def synchronous_networks(study: Study) -> None:
    """Rerun Figures 7 to 9, and test Corollary 1 on the same runs."""
    rngs = {seed: np.random.default_rng(seed) for seed in study.seeds}
    overloads = dict.fromkeys(study.seeds, -np.inf)  # each seed's highest, in multiples of α
    curve_rows: list[tuple[object, ...]] = []
    seed_rows: list[tuple[object, ...]] = []
    case_counts = (200, 200, 50) if study.full else (100, 50, 10)
    panels = study.figure("fig7-9-synchronous", width=11).subplots(1, 3)
    for axes, nodes, cases in zip(panels, NETWORK_SIZES, case_counts, strict=True):
        times: dict[int, list[tuple[float, float]]] = {seed: [] for seed in study.seeds}
        for seed, rng in rngs.items():
            study.progress(f"seed {seed}, {cases} synchronous cases of {nodes} nodes")
            for case in range(cases):
                problem = random_case(nodes, rng)
                alpha, beta = rng.uniform(0.05, 0.25, 2).tolist()
                run = simulate(problem, slots=200, start=rng.uniform(0, problem.demands), alpha=alpha, beta=beta)
                slots = run.settled, run.settled_within(VISIBLE_DISTANCE)
                times[seed].append(slots)
                seed_rows.append((seed, nodes, case, alpha, beta, *slots))
                overloads[seed] = max(overloads[seed], (run.peak_utilization - 1) / alpha)
                if seed == study.seed:
                    axes.plot(run.distances[: _SLOTS_DRAWN + 1], "C0", alpha=0.3, linewidth=0.7)
                    curve_rows += [(nodes, case, alpha, beta, *point) for point in enumerate(run.distances.tolist())]
        axes.set(xlabel="slot", ylabel=DISTANCE_LABEL, title=f"{nodes} nodes, {cases} cases")
        judgement = slowest(_CLAIMED_SLOTS, list(times.values()))
        study.claim(f"{nodes} nodes, synchronous: slots", f"at most {_CLAIMED_SLOTS}", judgement)

    study.table("fig7-9-synchronous", ["nodes", "case", "alpha", "beta", "slot", "distance"], curve_rows)
    slot_columns = f"slots_to_{EQUILIBRIUM_DISTANCE}", f"slots_to_{VISIBLE_DISTANCE}"
    study.table("synchronous-by-seed", ["seed", "nodes", "case", "alpha", "beta", *slot_columns], seed_rows)
    _corollary_one(study, list(overloads.values()))


def slowest(limit: float, times: Sequence[Sequence[tuple[float, float]]]) -> Judgement:
    """Judge the claim that no case takes more than `limit` slots.

    `times` has, for each seed and case, the slots to `EQUILIBRIUM_DISTANCE` and to `VISIBLE_DISTANCE`.
    """
    strict, loose = np.max(times, axis=1).T.tolist()
    judgement = at_most(limit, strict, f"the slowest of {len(times[0])} cases, in slots")
    judgement = judgement.by_our_threshold(EQUILIBRIUM_THRESHOLD)
    note = f"With D under {VISIBLE_DISTANCE}: {spread(loose)}."
    if judgement.verdict is Verdict.DISAGREES and min(loose) <= limit:
        return judgement.undecided(note)
    return judgement.with_note(note)


def _corollary_one(study: Study, overloads: Sequence[float]) -> None:
    paper = "load at most 1 + α"
    judgement = at_most(1, overloads, "the highest load", "1 + {:.2f} α")
    if not all(judgement.held):  # one counterexample is enough for a theorem
        judgement = replace(judgement, verdict=Verdict.DISAGREES, notes=())
    study.claim("Corollary 1 on those runs", paper, judgement)

    run = simulate(five_to_one([1] * 5), slots=50, start=[0, 0, 0, 0, 1])
    overload = (run.peak_utilization - 1) / _DEFAULT_STEP
    study.claim("Corollary 1 when four sessions join a full sink", paper, exact(overload <= 1, f"1 + {overload:.2f} α"))


def _claim_slots(study: Study, subject: str, limit: int, run: Run, note: str | None = None) -> None:
    """Judge a number of slots that the paper reads off a figure, by each distance that it may have meant."""
    distances = EQUILIBRIUM_DISTANCE, VISIBLE_DISTANCE, _COARSE_DISTANCE
    slots = {distance: run.settled_within(distance) for distance in distances}
    finding = ", ".join(f"{count:g} slots to D < {distance}" for distance, count in slots.items())
    judgement = unanimous([count <= limit for count in slots.values()], finding)
    judgement = judgement.by_our_threshold("the paper names no distance that counts as equilibrium")
    if note:
        judgement = judgement.with_note(note)
    study.claim(subject, f"at most {limit}", judgement)


def _format_rates(rates: Sequence[float] | Floats) -> str:
    return ", ".join(f"{rate:.3g}" for rate in rates)
