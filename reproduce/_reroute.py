"""Awerbuch and Khandekar: convergence beside least-loaded routing, recovery, and the rounds against size.

The paper has no experiments. These put its claims to SNDlib's networks, with equal capacities, and to leaf-spine
networks, which grow while their paths stay two hops long.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.optimize import linprog
from scipy.sparse import csr_array, hstack

from fairmeter import Allocation, Floats, Flow, Link, Network, Problem
from fairmeter.plugins.reroute import Reroute
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import Verdict, at_most, exact, settling_index, spread
from fairmeter.topos import scenario_from_dict

_NETWORKS = "abilene", "geant", "nobel-us", "polska"
_LARGER_NETWORKS = "cost266", "germany50", "india35", "janos-us"
_ROUNDS = 200
_JUDGED_ROUNDS = 50  # the last of those
_EPSILON = 0.02  # the policy's default; Theorem 3.1 promises 1 + ε
_PAPER_EPSILON = 0.1  # its default with the paper's constants
_BOUND_TOLERANCE = 0.002
_TIE_BREAK = 1e-9  # of the congestion, for each hop: of idle paths, least-loaded routing takes the shortest
_RATIO_LABEL = "congestion / lower bound"

_SPINES = 4
_HOPS = 2
_LEAVES = 4, 16, 64, 256
_MORE_LEAVES = 8, 32, 128
_MIN_FITTED_ARCS = 128  # among fewer, even log² m grows as fast as √m
_MAX_POWER = 0.5
_STRIDE = 100  # of the paper's rounds; each moves about a hundred-thousandth of a demand


class _Rule(NamedTuple):
    """One set of constants, in the experiment on size."""

    name: str
    epsilon: float
    max_rounds: int


_RULES = {
    # Its time goes with 1 / ε², so it gets the coarsest ε allowed.
    "paper": _Rule("the paper's rule", epsilon=0.5, max_rounds=2_000_000),
    # The policy's record of a longer run is thinned out.
    "practical": _Rule("our rule", epsilon=_EPSILON, max_rounds=499),
}


def reproduce(study: Study) -> None:
    """Play the rounds on real networks, disturb one of them, time the paper's constants, and grow a network."""
    _convergence(study)
    _recovery(study)
    _paper_constants(study)
    _growth(study)


def _convergence(study: Study) -> None:
    names = (*_NETWORKS, *_LARGER_NETWORKS) if study.full else _NETWORKS
    figure = study.figure("convergence", width=9, height=1.5 * len(names))
    rows: list[list[object]] = []
    final_ratios = []
    swings = []
    for name, axes in zip(names, figure.subplots(len(names) // 2, 2, sharex=True).flat, strict=True):
        study.progress(name)
        problem = _sndlib(name)
        bound = _lower_bound(problem)
        least_loaded = _least_loaded_congestions(problem, _ROUNDS + 1)
        congestions, _ = _play(problem, _ROUNDS)
        rerouted = [least_loaded[0], *congestions]  # both start from shortest paths
        rows += [[name, number, *pair, bound] for number, pair in enumerate(zip(rerouted, least_loaded, strict=True))]
        final_ratios.append(max(rerouted[-_JUDGED_ROUNDS:]) / bound)
        swings.append((min(least_loaded[-_JUDGED_ROUNDS:]) / bound, max(least_loaded[-_JUDGED_ROUNDS:]) / bound))
        axes.plot(np.divide(least_loaded, bound), "C1", linewidth=0.6, label="every flow takes the least loaded path")
        axes.plot(np.divide(rerouted, bound), "C0", linewidth=2, label="reroute")
        axes.axhline(1, color="0.5", linestyle="dotted", label="no routing does better")
        axes.set(title=name, ylim=(0, None))
    figure.supxlabel("round")
    figure.supylabel(_RATIO_LABEL)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    study.table("convergence", ["network", "round", "reroute", "least_loaded", "lower_bound"], rows)

    worst = max(final_ratios)
    finding = f"at most {worst:.4f} times the lower bound in the last {_JUDGED_ROUNDS} of {_ROUNDS} rounds"
    judgement = exact(worst <= 1 + _EPSILON, finding)
    study.claim(
        f"Theorem 3.1, with practical constants, on {len(names)} networks",
        f"within 1 + ε = {1 + _EPSILON:g} of the least congestion",
        judgement.undecided("This is our variant of the rule, so it does not test the theorem."),
    )
    swinging = sum(high > low * (1 + _EPSILON) for low, high in swings)
    finding = f"swings on {swinging} of {len(names)}, from {np.min(swings):.2f} to {np.max(swings):.2f} times the bound"
    judgement = exact(swinging == len(names) and np.min(swings) > 1 + _EPSILON, finding)
    study.claim(
        "Least-loaded routing (section 1.1)",
        "oscillates and wastes capacity",
        judgement.by_our_threshold(f"swings and waste of over {_EPSILON:.0%}"),
    )


def _recovery(study: Study) -> None:
    by_seed = [_play_through_changes(study, seed) for seed in study.seeds]
    axes = study.figure("recovery").subplots()
    rows: list[list[object]] = []
    for event, ratios in by_seed[0].items():
        first_round = len(rows) + 1
        axes.plot(first_round + np.arange(_ROUNDS), ratios, label=f"after {event}")
        rows += [[event, number, ratio] for number, ratio in enumerate(ratios.tolist(), first_round)]
    axes.set(xlabel="round", ylabel=_RATIO_LABEL, title="nobel-us, never restarted")
    axes.legend(frameon=False)
    study.table("recovery", ["after", "round", "congestion_over_bound"], rows)

    _, *changes = by_seed[0]
    for event in changes:
        rounds = [settling_index(phases[event] > 1 + _EPSILON) + 1 for phases in by_seed]
        judgement = at_most(_ROUNDS, rounds, "rounds of our rule to stay within 1 + ε", "{:g}")
        judgement = judgement.by_our_threshold(f"{_ROUNDS} rounds")
        study.claim(f"After {event} (section 1.1)", "adjusts without a restart", judgement)


def _play_through_changes(study: Study, seed: int) -> dict[str, Floats]:
    """Return, for the phase after each event, each round's congestion over the lower bound."""
    study.progress(f"seed {seed}, recovery")
    start = _sndlib("nobel-us")
    network = start.network
    demands = np.random.default_rng(seed).uniform(0.2, 3, len(start.flows)) * start.demands
    flows = tuple(replace(flow, demand=demand) for flow, demand in zip(start.flows, demands, strict=True))
    changed = replace(start, flows=flows)

    degrees = np.bincount(network.tails)
    leaves_choice = np.minimum(degrees[network.tails], degrees[network.heads]) > 2
    busiest_arc = int(np.where(leaves_choice, Reroute().allocate(changed).loads, 0).argmax())
    links = tuple(replace(link, up=number != busiest_arc // 2) for number, link in enumerate(network.links))
    failed = replace(changed, network=replace(network, links=links))

    phases = {"the start": start, "new demands": changed, "a lost link": failed, "its repair": changed}
    ratios = {}
    previous = None
    for event, problem in phases.items():
        congestions, previous = _play(problem, _ROUNDS, previous)
        ratios[event] = np.divide(congestions, _lower_bound(problem))
    return ratios


def _paper_constants(study: Study) -> None:
    study.progress("the paper's constants")
    problem = _sndlib("abilene")
    rounds = 1000 if study.full else 50
    played, _ = _play(problem, rounds, policy=Reroute(constants="paper", min_rate=0))
    congestions = _least_loaded_congestions(problem, 1) + played
    study.table("paper-constants", ["round", "congestion"], enumerate(congestions))

    pace = math.log(congestions[0] / congestions[-1]) / rounds
    goal = (1 + _PAPER_EPSILON) * _lower_bound(problem)
    needed = math.log(congestions[0] / goal) / pace if pace > 0 else math.inf
    finding = f"congestion falls by {pace:.2g} of itself a round; at that pace, 1 + ε is {needed:.2g} rounds away"
    study.claim(
        f"The proof's constants on abilene, ε = {_PAPER_EPSILON}",
        "speed limits keep concurrent moves from overshooting",
        exact(bool(np.all(np.diff(congestions) < 0)), finding),
    )


def _sndlib(name: str) -> Problem:
    scenario = scenario_from_dict({"topology": {"source": f"sndlib/{name}", "capacity": 10}, "flows": "demands"})
    return Problem(scenario.network, scenario.flows)


def _lower_bound(problem: Problem) -> float:
    return float(Reroute(tolerance=_BOUND_TOLERANCE, min_rate=0).allocate(problem).details["lower_bound"])


def _play(
    problem: Problem, rounds: int, previous: Allocation | None = None, policy: Reroute | None = None
) -> tuple[list[float], Allocation | None]:
    """Play some rounds. Return each one's congestion, and the last allocation."""
    if policy is None:
        policy = Reroute(min_rate=0)
    congestions = []
    for _ in range(rounds):
        previous = policy.step(problem, previous, None)
        congestions.append(previous.details["congestion"])
    return congestions, previous


def _least_loaded_congestions(problem: Problem, rounds: int) -> list[float]:
    """Start from shortest paths, and move all flows at once to the path whose utilizations have the least sum."""
    agents = Agents(problem, max_hops=None)
    splits = agents.default_splits()
    congestions = []
    for _ in range(rounds):
        utilizations = agents.utilizations(agents.loads(splits))
        congestions.append(float(utilizations.max()))
        splits = replace(splits, paths=agents.cheapest_paths(utilizations + _TIE_BREAK * congestions[-1]))
    return congestions


class LeafSpine:
    """Every leaf is linked to every spine, at 5 to 15 Mbit/s. Twice as many flows as leaves join random ones.

    `arcs` has the uplinks and the downlinks, each with a row for each flow and a column for each spine.
    """

    def __init__(self, leaves: int, rng: np.random.Generator) -> None:
        pairs = product(range(leaves), range(_SPINES))
        network = Network(tuple(Link(f"l{leaf}", f"s{spine}", rng.uniform(5, 15)) for leaf, spine in pairs))
        ends = np.array([rng.choice(leaves, 2, replace=False) for _ in range(2 * leaves)])
        flows = (Flow(f"f{n}", f"l{src}", f"l{dst}", rng.uniform(0.5, 1.5)) for n, (src, dst) in enumerate(ends))
        self.problem = Problem(network, tuple(flows))
        source_links, sink_links = ends.T[:, :, None] * _SPINES + np.arange(_SPINES)
        self.arcs = np.array([2 * source_links, 2 * sink_links + 1])
        self.capacities = network.capacities

    def optimal_congestion(self) -> float:
        """Solve a linear program over every flow's paths, which owes nothing to the policy."""
        demands = self.problem.demands
        arc_count = len(self.capacities)
        paths = np.arange(self.arcs[0].size)  # the unknowns are their rates, and then the congestion
        entries = self.arcs.ravel(), np.tile(paths, _HOPS)
        arc_paths = csr_array((np.ones(self.arcs.size), entries), shape=(arc_count, len(paths)))
        overloads = hstack([arc_paths, csr_array(-self.capacities[:, None])])
        totals = csr_array((np.ones(len(paths)), (paths // _SPINES, paths)), shape=(len(demands), len(paths) + 1))
        costs = np.append(np.zeros(len(paths)), 1)
        result = linprog(costs, overloads, np.zeros(arc_count), totals, demands)  # type: ignore[call-overload]  # sparse
        return float(result.fun)

    def paper_congestions(self, epsilon: float, stride: int = 1) -> Iterator[float]:
        """Yield the congestion of shortest paths, and after every `stride` rounds of `Reroute(constants="paper")`.

        A flow's paths share no link here, so all flows can go through Figure 4 together. With a stride of 1 these
        are the policy's own rounds. A longer one reads the costs once, and moves as far as that many rounds allow.
        """
        demands = self.problem.demands
        uplinks, downlinks = self.arcs
        arc_count = len(self.capacities)
        log_m = math.log2(arc_count)
        inertia = epsilon / (40 * log_m)  # α
        speed = inertia * epsilon / log_m  # β
        bottlenecks = self.capacities[self.arcs].min(axis=0)
        seeds = bottlenecks / log_m / ((1 + speed) * len(demands)) * math.log2(1 + inertia / 8)
        is_default_path = uplinks == self.problem.routing.arcs[::_HOPS, None]
        rates = np.where(is_default_path, demands[:, None], 0.0)
        flows = np.arange(len(demands))
        while True:
            loads = np.bincount(self.arcs.ravel(), np.tile(rates.ravel(), _HOPS), arc_count)
            utilizations = loads / self.capacities
            congestion = float(utilizations.max())
            yield congestion
            mu = 2.0 ** math.floor(math.log2(epsilon * congestion))
            arc_costs = np.exp((utilizations - congestion) * (math.log(arc_count) / mu)) / self.capacities
            costs: Floats = arc_costs[uplinks] + arc_costs[downlinks]
            push = (1 + speed) ** stride * np.maximum(rates, seeds * mu) - rates
            pull = demands * (stride * speed / (4 * _HOPS))
            for spines in costs.argsort(axis=1).T:  # every flow's cheapest, then its second cheapest
                gains = demands * (1 + inertia) * costs[flows, spines] < np.einsum("ij,ij->i", rates, costs)
                moved = np.minimum(push[flows, spines], pull) * gains
                if not moved.any():
                    break
                rates *= (1 - moved / demands)[:, None]
                rates[flows, spines] += moved
                pull -= moved


class _GrowthRow(NamedTuple):
    constants: str
    epsilon: float
    seed: int
    leaves: int
    arcs: int
    flows: int
    first_over_optimum: float
    rounds: float


def _growth(study: Study) -> None:
    """Theorem 3.1's time: both rules on the same networks. H stays 2, so that only log m may count."""
    leaf_counts = sorted(_LEAVES + _MORE_LEAVES) if study.full else _LEAVES
    rows = [row for seed in study.seeds for leaves in leaf_counts for row in _measure_growth(study, seed, leaves)]
    study.table("growth", _GrowthRow._fields, rows)
    arcs = np.multiply(leaf_counts, 2.0 * _SPINES)
    figure = study.figure("growth", width=10)
    figure.suptitle(f"Rounds against size on leaf-spine networks: median and range over {study.seed_count} seeds")
    notes = {"paper": _stride_note(study), "practical": "The theorem does not cover these constants."}
    for axes, (constants, rule) in zip(figure.subplots(1, 2), _RULES.items(), strict=True):
        rounds = np.reshape([row.rounds for row in rows if row.constants == constants], (study.seed_count, -1))
        _judge_growth(study, rule, arcs, rounds, notes[constants])
        _draw_growth(axes, rule, arcs, rounds)


def count_paper_rounds(case: LeafSpine, goal: float, stride: int) -> float:
    """Count the rounds of the paper's rule until the congestion is at most `goal`; at least one stride."""
    rule = _RULES["paper"]
    congestions = islice(case.paper_congestions(rule.epsilon, stride), 1, rule.max_rounds // stride)
    return next((step * stride for step, congestion in enumerate(congestions, 1) if congestion <= goal), math.inf)


def count_practical_rounds(case: LeafSpine, goal: float) -> float:
    """Count the same for the practical constants. The policy stops only once it has proved as much, never too early."""
    rule = _RULES["practical"]
    policy = Reroute(
        moves="together",
        max_hops=_HOPS,
        min_rate=0,
        epsilon=rule.epsilon,
        tolerance=rule.epsilon,
        max_rounds=rule.max_rounds,
    )
    points = policy.allocate(case.problem).details["convergence"]["points"]
    return next((int(number) for number, congestion in points if congestion <= goal), math.inf)


def _leaf_spine(seed: int, leaves: int) -> LeafSpine:
    return LeafSpine(leaves, np.random.default_rng([seed, leaves]))


def _measure_growth(study: Study, seed: int, leaves: int) -> Iterator[_GrowthRow]:
    study.progress(f"seed {seed}, rounds on {leaves} leaves")
    case = _leaf_spine(seed, leaves)
    optimum = case.optimal_congestion()
    for constants, rule in _RULES.items():
        goal = optimum * (1 + rule.epsilon)
        is_paper = constants == "paper"
        yield _GrowthRow(
            constants=constants,
            epsilon=rule.epsilon,
            seed=seed,
            leaves=leaves,
            arcs=len(case.capacities),
            flows=len(case.problem.flows),
            first_over_optimum=next(case.paper_congestions(rule.epsilon)) / optimum,
            rounds=count_paper_rounds(case, goal, _STRIDE) if is_paper else count_practical_rounds(case, goal),
        )


def _stride_note(study: Study) -> str:
    """Play the smallest network both round by round and in strides, and say how the counts compare."""
    study.progress("the paper's rounds one by one")
    case = _leaf_spine(study.seed, _LEAVES[0])
    goal = case.optimal_congestion() * (1 + _RULES["paper"].epsilon)
    single = count_paper_rounds(case, goal, stride=1)
    strided = count_paper_rounds(case, goal, _STRIDE)
    return (
        f"Rounds are played {_STRIDE} at a time; on the first network that counts {strided:,}, "
        f"and one by one {single:,}."
    )


def _fit_power(sizes: Floats, rounds: Floats) -> float:
    """Return the p that fits rounds ∝ size^p best."""
    return float(np.polyfit(np.log(sizes), np.log(rounds), 1)[0])


def _judge_growth(study: Study, rule: _Rule, arcs: Floats, rounds: Floats, note: str) -> None:
    """Judge how rounds grow. `rounds` has a row for each seed, and a column for each number of `arcs`."""
    first, last = (
        f"{count:,.0f}" if count <= rule.max_rounds else f"over {rule.max_rounds:,}"
        for count in np.median(rounds[:, [0, -1]], axis=0)
    )
    label = f"a median of {first} rounds on {arcs[0]:,.0f} arcs and {last} on {arcs[-1]:,.0f}; the power of m"
    is_fitted = arcs >= _MIN_FITTED_ARCS
    fitted_rounds = np.minimum(rounds[:, is_fitted], rule.max_rounds)
    powers = [_fit_power(arcs[is_fitted], row) for row in fitted_rounds]
    log_powers = [_fit_power(np.log(arcs[is_fitted]), row) for row in fitted_rounds]

    judgement = at_most(_MAX_POWER, powers, label, "{:.2f}")
    threshold = f"from {_MIN_FITTED_ARCS} arcs on, rounds grow more slowly than √m, for m arcs"
    judgement = judgement.by_our_threshold(threshold)
    if unfinished := int(np.isinf(rounds).sum()):
        caveat = f"Runs stopped at {rule.max_rounds:,} rounds count as that, which understates the power: {unfinished}."
        judgement = judgement.undecided(caveat) if judgement.verdict is Verdict.AGREES else judgement.with_note(caveat)
    log_note = f"The power of log m is {spread(log_powers, '{:.1f}')}. No range of sizes proves a bound."
    study.claim(
        f"Theorem 3.1's time, by {rule.name} with ε = {rule.epsilon:g}",
        "polylogarithmic in the network's size, for paths of bounded length",
        judgement.with_note(log_note).with_note(note),
    )


def _draw_growth(axes: Axes, rule: _Rule, arcs: Floats, rounds: Floats) -> None:
    unfinished = arcs[np.isinf(rounds).any(axis=0)]
    rounds = np.minimum(rounds, rule.max_rounds)
    median = np.median(rounds, axis=0)
    axes.loglog(arcs, median, "o-", label="measured")
    axes.fill_between(arcs, rounds.min(axis=0), rounds.max(axis=0), alpha=0.15)

    fitted = arcs[arcs >= _MIN_FITTED_ARCS]
    start = median[-len(fitted)]
    relative = fitted / fitted[0]
    axes.plot(fitted, start * (np.log(fitted) / np.log(fitted[0])) ** 2, "C1--", label="in step with log² m")
    axes.plot(fitted, start * relative**_MAX_POWER, "C2-.", label="with √m, our threshold")
    axes.plot(fitted, start * relative, ":", color="0.4", label="with m")
    if len(unfinished):
        axes.plot(unfinished, np.full(len(unfinished), rule.max_rounds), "k^", markersize=9, label="stopped unfinished")

    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set(major_formatter="{x:,.0f}", minor_formatter=NullFormatter())
    axes.set_xticks(arcs, [f"{count:,.0f}" for count in arcs])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="arcs, m", ylabel=f"rounds to {1 + rule.epsilon:g} times the optimum")
    axes.set_title(f"{rule.name.capitalize()}, ε = {rule.epsilon:g}")
    axes.legend(frameon=False)
