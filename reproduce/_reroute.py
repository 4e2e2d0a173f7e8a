"""Awerbuch and Khandekar: convergence beside least-loaded routing, recovery, and the time against size.

The paper has no experiments. These put its claims to SNDlib's networks, with equal capacities, and to growing ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.optimize import linprog
from scipy.sparse import csr_array, hstack

from fairmeter import Allocation, Floats, Flow, Link, Network, Problem
from fairmeter.plugins.reroute import Reroute
from fairmeter.plugins.reroute._agents import Agents, Splits
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Verdict, at_most, spread, unanimous
from fairmeter.topos import scenario_from_dict

SPINES = 4
HOPS = 2


class LeafSpine:
    """Every leaf is linked to every spine, at 5 to 15 Mbit/s. Twice as many flows as leaves join random ones.

    `arcs` has the way up and the way down, each with a row for each flow and a column for each spine.
    """

    def __init__(self, leaves: int, rng: np.random.Generator) -> None:
        pairs = product(range(leaves), range(SPINES))
        network = Network(tuple(Link(f"l{leaf}", f"s{spine}", rng.uniform(5, 15)) for leaf, spine in pairs))
        ends = np.array([rng.choice(leaves, 2, replace=False) for _ in range(2 * leaves)])
        flows = (Flow(f"f{n}", f"l{a}", f"l{b}", rng.uniform(0.5, 1.5)) for n, (a, b) in enumerate(ends))
        self.problem = Problem(network, tuple(flows))
        links = ends.T[:, :, None] * SPINES + np.arange(SPINES)
        self.arcs = np.array([2 * links[0], 2 * links[1] + 1])
        self.capacities = network.capacities

    def least_congestion(self) -> float:
        """By a linear program over every flow's paths, which owes nothing to the policy."""
        demands, paths = self.problem.demands, np.arange(self.arcs[0].size)
        places = self.arcs.ravel(), np.tile(paths, HOPS)
        crossing = csr_array((np.ones(self.arcs.size), places), shape=(len(self.capacities), len(paths)))
        owning = csr_array((np.ones(len(paths)), (paths // SPINES, paths)), shape=(len(demands), len(paths) + 1))
        loads = hstack([crossing, csr_array(-self.capacities[:, None])])
        costs = np.append(np.zeros(len(paths)), 1)
        spare = np.zeros(len(self.capacities))
        return float(linprog(costs, loads, spare, owning, demands).fun)  # type: ignore[call-overload]  # takes sparse

    def paper_rounds(self, epsilon: float, stride: int = 1) -> Iterator[float]:
        """From shortest paths, the congestion after every `stride` rounds of `Reroute(constants="paper")`.

        A flow's paths share no link here, so all flows can go through Figure 4 together. With a stride of 1 these
        are the policy's own rounds. A longer one reads the costs once, and moves as far as so many rounds allow.
        """
        demands, routing, (up, down) = self.problem.demands, self.problem.routing, self.arcs
        log_m = math.log2(len(self.capacities))
        inertia = epsilon / (40 * log_m)
        speed = inertia * epsilon / log_m
        narrowest = self.capacities[self.arcs].min(axis=0)
        seeds = narrowest / log_m / ((1 + speed) * len(demands)) * math.log2(1 + inertia / 8)
        sent = (up == routing.arcs[::HOPS, None]) * demands[:, None]
        flows = np.arange(len(demands))
        while True:
            loads = np.bincount(self.arcs.ravel(), np.tile(sent.ravel(), HOPS), len(self.capacities))
            utilizations = loads / self.capacities
            yield (congestion := float(utilizations.max()))
            mu = 2.0 ** math.floor(math.log2(epsilon * congestion))
            arc_costs = np.exp((utilizations - congestion) * (math.log(len(loads)) / mu)) / self.capacities
            costs: Floats = arc_costs[up] + arc_costs[down]
            push = (1 + speed) ** stride * np.maximum(sent, seeds * mu) - sent
            pull = demands * (stride * speed / (4 * HOPS))
            for spines in costs.argsort(axis=1).T:
                gains = demands * (1 + inertia) * costs[flows, spines] < np.einsum("ij,ij->i", sent, costs)
                moved = np.minimum(push[flows, spines], pull) * gains
                if not moved.any():
                    break
                sent *= (1 - moved / demands)[:, None]
                sent[flows, spines] += moved
                pull -= moved


_LEAVES = 4, 16, 64, 256
_MORE_LEAVES = 8, 32, 128
_FIT_FROM = 128  # arcs; among fewer, even log² m grows as fast as √m
_STRIDE = 100  # of the paper's rounds; each moves about a hundred-thousandth of a demand
_MOST_ROUNDS = {"paper": 2_000_000, "practical": 499}  # the policy's record of a longer run is thinned out
_GROWTH_EPSILONS = {
    "paper": 0.5,
    "practical": 0.02,
}  # the paper's time goes with 1 / ε², so it gets the coarsest allowed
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
    congestions = islice(case.paper_rounds(_GROWTH_EPSILONS["paper"], stride), 1, _MOST_ROUNDS["paper"] // stride)
    return next((step * stride for step, congestion in enumerate(congestions, 1) if congestion <= goal), math.inf)


def practical_rounds(case: LeafSpine, goal: float) -> float:
    """The same for the practical constants. The policy stops only when it has proved as much, so not too early."""
    epsilon, most = _GROWTH_EPSILONS["practical"], _MOST_ROUNDS["practical"]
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
    coarse, fine = _GROWTH_EPSILONS.values()
    return [
        _Row("paper", coarse, *facts, paper_rounds(case, least * (1 + coarse), _STRIDE)),
        _Row("practical", fine, *facts, practical_rounds(case, least * (1 + fine))),
    ]


def _stride_note(study: Study) -> str:
    study.progress("the paper's rounds one by one")
    case = _case(study.seed, _LEAVES[0])
    goal = case.least_congestion() * (1 + _GROWTH_EPSILONS["paper"])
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
        f"Theorem 3.1's time, by {_NAMES[constants]} with ε = {_GROWTH_EPSILONS[constants]:g}",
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
    axes.set(xlabel="arcs, m", ylabel=f"rounds to {1 + _GROWTH_EPSILONS[constants]:g} times the optimum")
    axes.set_title(f"{_NAMES[constants].capitalize()}, ε = {_GROWTH_EPSILONS[constants]:g}")
    axes.legend(frameon=False)


_NETWORKS = "abilene", "geant", "nobel-us", "polska"
_LARGER = "cost266", "germany50", "india35", "janos-us"
_ROUNDS = 200
_EPSILON = 0.02  # the default; Theorem 3.1 promises 1 + ε
_SHARE = "congestion / lower bound"


def reproduce(study: Study) -> None:
    """Play the rounds on real networks, upset one of them, time the paper's constants, and grow a network."""
    _convergence(study)
    _recovery(study)
    _constants(study)
    growth(study)


def _convergence(study: Study) -> None:
    names = _NETWORKS + _LARGER * study.full
    figure = study.figure("convergence", 9, 1.5 * len(names))
    rows: list[list[object]] = []
    ends, swings = [], []
    for name, axes in zip(names, figure.subplots(len(names) // 2, 2, sharex=True).flat, strict=True):
        study.progress(name)
        problem = _sndlib(name)
        bound = _bound(problem)
        greedy, plain = _least_loaded(problem, 1)[:1] + _play(problem, _ROUNDS)[0], _least_loaded(problem, _ROUNDS + 1)
        rows += [[name, number, *each, bound] for number, each in enumerate(zip(greedy, plain, strict=True))]
        ends.append(max(greedy[-50:]) / bound)
        swings.append((min(plain[-50:]) / bound, max(plain[-50:]) / bound))
        axes.plot(np.divide(plain, bound), "C1", linewidth=0.6, label="every flow takes the least loaded path")
        axes.plot(np.divide(greedy, bound), "C0", linewidth=2, label="reroute")
        axes.axhline(1, color="0.5", linestyle="dotted", label="no routing does better")
        axes.set(title=name, ylim=(0, None))
    figure.supxlabel("round")
    figure.supylabel(_SHARE)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    study.table("convergence", ["network", "round", "reroute", "least_loaded", "lower_bound"], rows)
    ours = f"at most {max(ends):.4f} times the lower bound in the last 50 of {_ROUNDS} rounds"
    is_close = max(ends) <= 1 + _EPSILON
    study.claim(
        f"Theorem 3.1, with practical constants, on {len(names)} networks",
        f"within 1 + ε = {1 + _EPSILON:g} of the least congestion",
        ours,
        is_close,
        unanimous([is_close], ours).undecided("This is our variant of the rule, so it does not test the theorem."),
    )
    unsettled = sum(high > low * (1 + _EPSILON) for low, high in swings)
    ours = f"swings on {unsettled} of {len(names)}, from {np.min(swings):.2f} to {np.max(swings):.2f} times the bound"
    is_poor = unsettled == len(names) and np.min(swings) > 1 + _EPSILON
    judgement = unanimous([is_poor], ours).by_our_threshold(f"swings and waste of over {_EPSILON:.0%}")
    study.claim("Least-loaded routing (section 1.1)", "oscillates and wastes capacity", ours, is_poor, judgement)


def _recovery(study: Study) -> None:
    runs = [_upsets(study, seed) for seed in study.seeds]
    axes = study.figure("recovery").subplots()
    rows: list[list[object]] = []
    for phase, (event, shares) in enumerate(runs[0].items()):
        axes.plot(len(rows) + 1 + np.arange(_ROUNDS), shares, label=f"after {event}")
        rows += [[event, number, share] for number, share in enumerate(shares.tolist(), len(rows) + 1)]
        if phase:
            needed = [_settled(run[event]) for run in runs]
            ours = f"within 1 + ε from round {needed[0]} on" if needed[0] <= _ROUNDS else f"not in {_ROUNDS} rounds"
            judgement = at_most(_ROUNDS, needed, "rounds of our rule to stay within 1 + ε", "{:g}")
            judgement = judgement.by_our_threshold(f"{_ROUNDS} rounds")
            study.claim(
                f"After {event} (section 1.1)", "adjusts without a restart", ours, needed[0] <= _ROUNDS, judgement
            )
    axes.set(xlabel="round", ylabel=_SHARE, title="nobel-us, never restarted")
    axes.legend(frameon=False)
    study.table("recovery", ["after", "round", "congestion_over_bound"], rows)


def _upsets(study: Study, seed: int) -> dict[str, Floats]:
    """After each event, each round's congestion over the lower bound."""
    study.progress(f"seed {seed}, recovery")
    rng, calm = np.random.default_rng(seed), _sndlib("nobel-us")
    factors = rng.uniform(0.2, 3, len(calm.flows)) * calm.demands
    changed = replace(calm, flows=tuple(replace(f, demand=d) for f, d in zip(calm.flows, factors, strict=True)))
    degrees = np.bincount(calm.network.tails)
    has_rivals = np.minimum(degrees[calm.network.tails], degrees[calm.network.heads]) > 2  # else no choice is left
    busiest = int((Reroute().allocate(changed).loads * has_rivals).argmax()) // 2
    links = tuple(replace(link, up=number != busiest) for number, link in enumerate(calm.network.links))
    cut = replace(changed, network=replace(calm.network, links=links))
    phases = {"the start": calm, "new demands": changed, "a lost link": cut, "its repair": changed}
    shares, last = {}, None
    for event, problem in phases.items():
        congestions, last = _play(problem, _ROUNDS, last)
        shares[event] = np.divide(congestions, _bound(problem))
    return shares


def _settled(shares: Floats) -> float:
    return math.inf if shares[-1] > 1 + _EPSILON else int(np.flatnonzero(shares > 1 + _EPSILON).max(initial=-1)) + 2


def _constants(study: Study) -> None:
    study.progress("the paper's constants")
    problem, rounds = _sndlib("abilene"), 1000 if study.full else 50
    congestions = _least_loaded(problem, 1) + _play(problem, rounds, policy=Reroute(constants="paper", min_rate=0))[0]
    pace = math.log(congestions[0] / congestions[-1]) / rounds
    needed = math.log(congestions[0] / (1.1 * _bound(problem))) / pace if pace > 0 else math.inf
    study.table("paper-constants", ["round", "congestion"], enumerate(congestions))
    study.claim(
        "The proof's constants on abilene, ε = 0.1",
        "speed limits keep concurrent moves from overshooting",
        f"congestion falls by {pace:.2g} of itself a round; at that pace, 1 + ε is {needed:.2g} rounds away",
        bool(np.all(np.diff(congestions) < 0)),
    )


def _sndlib(name: str) -> Problem:
    scenario = scenario_from_dict({"topology": {"source": f"sndlib/{name}", "capacity": 10}, "flows": "demands"})
    return Problem(scenario.network, scenario.flows)


def _bound(problem: Problem) -> float:
    return float(Reroute(tolerance=0.002, min_rate=0).allocate(problem).details["lower_bound"])


def _play(
    problem: Problem, rounds: int, last: Allocation | None = None, policy: Reroute | None = None
) -> tuple[list[float], Allocation | None]:
    policy, congestions = policy or Reroute(min_rate=0), []
    for _ in range(rounds):
        last = policy.step(problem, last, None)
        congestions.append(last.details["congestion"])
    return congestions, last


def _least_loaded(problem: Problem, rounds: int) -> list[float]:
    """From shortest paths, all flows at once move whole to the path whose utilizations have the least sum."""
    agents = Agents(problem, None)
    splits, congestions = agents.default_splits(), []
    for _ in range(rounds):
        utilizations = agents.utilizations(agents.loads(splits))
        congestions.append(float(utilizations.max()))
        costs = utilizations + 1e-9 * congestions[-1]  # of idle paths, the shortest
        splits = Splits(splits.owners, agents.cheapest_paths(costs), splits.shares)
    return congestions
