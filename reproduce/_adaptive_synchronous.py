"""Wu and Chien's section V: all nodes step together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from fairmeter._model import Floats
from fairmeter._policies import make_allocator
from fairmeter._problems import Problem
from fairmeter.plugins.maxmin_adaptive import synchronous
from fairmeter.reproduce._lambda_networks import TABLE_I, all_to_all, five_to_one, random_case
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Judgement, Verdict, at_most, spread, unanimous

NEAR = 1e-3  # a 2-norm distance that counts as the equilibrium; the paper names none
VISIBLE = 0.02  # about the least distance that one of the paper's figures would show
OUR_EQUILIBRIUM = f"equilibrium is a distance D under {NEAR}"
DISTANCE = "2-norm distance from equilibrium"


@dataclass(frozen=True)
class Run:
    """A problem's rates, a row for each moment."""

    problem: Problem
    rates: Floats

    @cached_property
    def distances(self) -> Floats:
        """The paper's D(t), from the global algorithm's rates."""
        return np.asarray(np.linalg.norm(np.subtract(self.rates, fair_rates(self.problem)), axis=1))

    @property
    def settled(self) -> float:
        """The moment from which the rates stay near equilibrium; infinite if they end elsewhere."""
        return self.within(NEAR)

    def within(self, distance: float) -> float:
        """The same for any distance."""
        last_far = int(np.flatnonzero(self.distances >= distance).max(initial=-1))
        return last_far + 1 if last_far + 1 < len(self.rates) else np.inf

    @property
    def peak(self) -> float:
        """The highest load of any node after the start, over its capacity."""
        return float(np.max(self.rates[1:] @ self.problem.routing.incidence / self.problem.network.capacities))


def fair_rates(problem: Problem) -> Floats:
    """The equilibrium."""
    return make_allocator("maxmin", {}).allocate(problem).rates


def slowest(limit: float, times: Sequence[Sequence[tuple[float, float]]]) -> Judgement:
    """No case may take longer than a limit. Each seed has, for each case, the times to `NEAR` and to `VISIBLE`."""
    near, visible = np.max(times, axis=1).T.tolist()
    judgement = at_most(limit, near, f"the slowest of {len(times[0])} cases, in slots")
    judgement = judgement.by_our_threshold(OUR_EQUILIBRIUM)
    looser = f"With D under {VISIBLE}: {spread(visible)}."
    if judgement.verdict is Verdict.DISAGREES and min(visible) <= limit:
        return judgement.undecided(looser)
    return judgement.noting(looser)


def play(problem: Problem, slots: int, start: ArrayLike = 0.0, alpha: float = 0.1, beta: float = 0.1) -> Run:
    """Slot 0 and as many more."""
    rates = synchronous(problem, alpha=alpha, beta=beta, start=start, ends_only=True)
    return Run(problem, np.array(list(islice(rates, slots + 1))))


def table_i(study: Study) -> None:
    """Table I and Figure 2."""
    rates, runs = np.zeros((301, 5)), []
    for phase, (demands, column) in enumerate(TABLE_I):
        first, active = 50 * phase, len(demands)
        run = play(five_to_one(demands), 50, rates[first, :active])
        rates[first + 1 : first + 51, :active] = run.rates[1:]
        runs.append(run)
        paper, ours = (", ".join(f"{rate:.3g}" for rate in row) for row in (column, run.rates[-1]))
        study.claim(f"Table I, column {phase + 1}", paper, ours, np.allclose(run.rates[-1], column, 0, 5e-4))
    slots = runs[0].settled
    ours = f"{slots:g} (D < {NEAR})"
    study.claim("Five to one: slots to equilibrium", "at most 20", ours, slots <= 20, _by_distance(runs[0], 20))
    names = [f"session {n}" for n in range(1, 6)]
    study.table("fig2-five-to-one", ["slot", *names], ([slot, *row] for slot, row in enumerate(rates.tolist())))
    axes = study.figure("fig2-five-to-one").subplots()
    for session, name in enumerate(names):
        axes.plot(rates[:, session], label=name)
    axes.plot(rates.sum(axis=1), "k--", linewidth=1, label="sink")
    axes.set(xlabel="slot", ylabel="rate / capacity", title="Five sources, one sink")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def sweeps(study: Study) -> None:
    """Figures 3 and 4."""
    problem, values = five_to_one(TABLE_I[0][0]), (0.05, 0.1, 0.15, 0.2)
    rows: list[tuple[object, ...]] = []
    for axes, name in zip(study.figure("fig3-4-sweeps", 9).subplots(1, 2, sharey=True), "αβ", strict=True):
        runs = [play(problem, 80, 0.0, *((value, 0.1) if name == "α" else (0.1, value))) for value in values]
        for value, run in zip(values, runs, strict=True):
            axes.plot(run.distances, label=f"{name} = {value}")
            rows += [(name, value, *point) for point in enumerate(run.distances.tolist())]
        axes.set(xlabel="slot", ylabel=DISTANCE, title=f"Varying {name}; the other is 0.1")
        axes.legend()
        slots = [run.settled for run in runs]
        ours = f"{', '.join(f'{count:g}' for count in slots)} slots for {name} = 0.05 to 0.2"
        sooner = bool(np.all(np.diff(slots) < 0))
        judgement = unanimous([sooner], ours).by_our_threshold(OUR_EQUILIBRIUM)
        study.claim(f"A larger {name}", "converges sooner", ours, sooner, judgement)
    study.table("fig3-4-sweeps", ["parameter", "value", "slot", "distance"], rows)


def three_to_three(study: Study) -> None:
    """Figure 6. The text says only that source 2 and sink 1 have less capacity; we take half."""
    run = play(all_to_all([1, 0.5, 1], [0.5, 1, 1]), 50, 0.02 * np.arange(1, 10))
    subject = "Three to three (small nodes taken as 0.5): slots"
    judgement = _by_distance(run, 30).noting("The small nodes' capacity is ours too.")
    study.claim(subject, "at most 30", f"{run.settled:g}", run.settled <= 30, judgement)
    rows = ([slot, *row] for slot, row in enumerate(run.rates.tolist()))
    study.table("fig6-three-to-three", ["slot", *run.problem.index], rows)
    left, right = study.figure("fig6-three-to-three", 9).subplots(1, 2)
    left.plot(run.rates)
    left.set(xlabel="slot", ylabel="rate", title="Nine sessions")
    right.plot(run.rates.reshape(-1, 3, 3).sum(axis=2), label=[f"source {n}" for n in (1, 2, 3)])
    right.set(xlabel="slot", ylabel="rate", title="Their sources")
    right.legend()


def larger_networks(study: Study) -> None:
    """Figures 7 to 9, and Corollary 1 on the same runs."""
    randoms, excesses = {seed: np.random.default_rng(seed) for seed in study.seeds}, dict.fromkeys(study.seeds, -np.inf)
    rows: list[tuple[object, ...]] = []
    by_seed: list[tuple[object, ...]] = []
    panels = study.figure("fig7-9-synchronous", 11).subplots(1, 3)
    for axes, nodes, cases in zip(
        panels, (32, 128, 1024), (200, 200, 50) if study.full else (100, 50, 10), strict=True
    ):
        times: dict[int, list[tuple[float, float]]] = {seed: [] for seed in study.seeds}
        for seed, random in randoms.items():
            study.progress(f"seed {seed}, {cases} synchronous cases of {nodes} nodes")
            for case in range(cases):
                problem, (alpha, beta) = random_case(nodes, random), random.uniform(0.05, 0.25, 2).tolist()
                run = play(problem, 200, random.uniform(0, problem.demands), alpha, beta)
                times[seed].append((run.settled, run.within(VISIBLE)))
                by_seed.append((seed, nodes, case, alpha, beta, *times[seed][-1]))
                excesses[seed] = max(excesses[seed], (run.peak - 1) / alpha)
                if seed == study.seed:
                    axes.plot(run.distances[:121], "C0", alpha=0.3, linewidth=0.7)
                    rows += [(nodes, case, alpha, beta, *point) for point in enumerate(run.distances.tolist())]
        axes.set(xlabel="slot", ylabel=DISTANCE, title=f"{nodes} nodes, {cases} cases")
        settled = [near for near, _ in times[study.seed]]
        ours = f"at most {max(settled):g}, median {np.median(settled):g} ({cases} cases)"
        judgement = slowest(80, list(times.values()))
        study.claim(f"{nodes} nodes, synchronous: slots", "at most 80", ours, max(settled) <= 80, judgement)
    study.table("fig7-9-synchronous", ["nodes", "case", "alpha", "beta", "slot", "distance"], rows)
    header = ["seed", "nodes", "case", "alpha", "beta", f"slots_to_{NEAR}", f"slots_to_{VISIBLE}"]
    study.table("synchronous-by-seed", header, by_seed)
    _corollary_one(study, list(excesses.values()))


def _corollary_one(study: Study, excesses: Sequence[float]) -> None:
    bound, judgement = "load at most 1 + α", at_most(1, excesses, "the highest load", "1 + {:.2f} α")
    if not all(judgement.held):  # one counterexample is enough for a theorem
        judgement = replace(judgement, verdict=Verdict.DISAGREES, notes=())
    study.claim("Corollary 1 on those runs", bound, f"at most 1 + {excesses[0]:.2f} α", excesses[0] <= 1, judgement)
    worst = (play(five_to_one([1] * 5), 50, [0, 0, 0, 0, 1]).peak - 1) / 0.1
    study.claim("Corollary 1 when four sessions join a full sink", bound, f"1 + {worst:.2f} α", worst <= 1)


def _by_distance(run: Run, limit: int) -> Judgement:
    """The paper reads its slots off a figure, so we try the distances that it may have meant."""
    slots = {distance: run.within(distance) for distance in (NEAR, VISIBLE, 0.05)}
    finding = ", ".join(f"{count:g} slots to D < {distance}" for distance, count in slots.items())
    judgement = unanimous([count <= limit for count in slots.values()], finding)
    return judgement.by_our_threshold("the paper names no distance that counts as equilibrium")
