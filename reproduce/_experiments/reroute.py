"""Awerbuch and Khandekar: convergence beside least-loaded routing, recovery, and the time against size.

The paper has no experiments. These put its claims to SNDlib's networks, with equal capacities, and to growing ones.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fairmeter import Allocation, Floats, Problem
from fairmeter.plugins.reroute import Reroute
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._splits import Splits
from fairmeter.reproduce._reroute_growth import growth
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import at_most, unanimous
from fairmeter.topos import scenario_from_dict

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
    splits, congestions = agents.on_shortest_paths(), []
    for _ in range(rounds):
        utilizations = agents.utilizations(agents.loads(splits))
        congestions.append(float(utilizations.max()))
        costs = utilizations + 1e-9 * congestions[-1]  # of idle paths, the shortest
        splits = Splits(splits.owners, agents.cheapest(costs), splits.shares)
    return congestions
