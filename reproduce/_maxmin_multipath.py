"""Rétvári, Bíró and Cinkler: Figure 1's routings, polytope and edge sets, and the theorems on random networks.

The paper has no experiments beyond its example, so the random networks are our choice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairmeter import AllocationError, Floats, Flow, Link, Network, allocate
from fairmeter.plugins.maxmin_multipath import throughput_polytope
from fairmeter.report._polytope_picture import draw_polytope
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import at_most, exact, over_seeds

_POLICY = "maxmin-multipath"
_TOLERANCE = 1e-6  # relative
_NETWORK = Network(tuple(Link(src, dst, 1, directed=True) for src, dst in ("14", "24", "34", "35", "45")))
_USERS = tuple(Flow(f"θ{source}", source, "5") for source in "123")
_RING_SIZE = 8
_CHORDS = 4


class _Trial(NamedTuple):
    """A row of the table of random networks."""

    trial: int
    flows: int
    faces: int
    relative_error: float
    least_rate: float
    least_on_fixed_paths: float


def reproduce(study: Study) -> None:
    """Work through the paper's example, then try its theorems elsewhere."""
    study.progress("Figure 1")
    _fixed_routings(study)
    _figure_one(study)
    _random_networks(study)


def _fixed_routings(study: Study) -> None:
    direct = "3", "5"
    detour = "3", "4", "5"
    halves = {"θ3": [{"path": direct, "share": 1}, {"path": detour, "share": 1}]}
    pinned = [*_USERS[:2], replace(_USERS[2], path=detour)]
    for routing, paper, expected, allocation in (
        ("on 3 → 5", "1/2, 1/2, 1", [1 / 2, 1 / 2, 1], allocate(_NETWORK, _USERS)),
        ("on 3 → 4 → 5", "1/3, 1/3, 1/3", [1 / 3] * 3, allocate(_NETWORK, pinned)),
        ("split equally", "2/5 each", [2 / 5] * 3, allocate(_NETWORK, _USERS, splits=halves)),
    ):
        _claim_rates(study, f"Fixed paths, user 3 {routing} (section I)", paper, expected, allocation.rates)


def _figure_one(study: Study) -> None:
    polytope = throughput_polytope(_NETWORK, _USERS)
    paper = "θ1 + θ2 ≤ 1; θ1 + θ2 + θ3 ≤ 2"
    inequalities = "; ".join(polytope.inequalities())
    study.claim("The throughput polytope (equations 4 to 6)", paper, exact(inequalities == paper, inequalities))

    steps = polytope.water_fill()
    allocation = allocate(_NETWORK, _USERS, _POLICY)
    _claim_rates(study, "Water-filling's first stop (section IV)", "1/2, 1/2, 1/2", [1 / 2] * 3, steps[1])
    for method, rates in ("water-filling", steps[-1]), ("linear programs", allocation.rates):
        _claim_rates(study, f"The fair rates, by {method}", "1/2, 1/2, 1", [1 / 2, 1 / 2, 1], rates)

    details = allocation.details
    for user, paper in zip(_USERS, ("4 → 5", "4 → 5", "3 → 5, 4 → 5"), strict=True):
        bottleneck = details["bottlenecks"][details["bottleneck_of"][user.name]]
        edge_set = ", ".join(bottleneck["edge_set"])
        study.claim(f"User {user.src}'s separating edge set (section V)", paper, exact(edge_set == paper, edge_set))
    study.table("vertices", [user.name for user in _USERS], polytope.vertices.tolist())
    draw_polytope(study.figure("polytope", height=4.5), polytope)


def _claim_rates(study: Study, subject: str, paper: str, expected: Sequence[float], rates: Floats) -> None:
    finding = ", ".join(f"{rate:.5g}" for rate in rates)
    study.claim(subject, paper, exact(np.allclose(rates, expected, rtol=_TOLERANCE), finding))


def _random_networks(study: Study) -> None:
    count = 500 if study.full else 60
    by_seed = [_run_trials(study, seed, count) for seed in study.seeds]
    study.table("random", _Trial._fields, by_seed[0])
    errors = [max((trial.relative_error for trial in trials), default=np.inf) for trials in by_seed]
    study.claim(
        "Water-filling over the polytope (section IV)",
        "gives the max-min fair rates",
        at_most(_TOLERANCE, errors, f"the largest error on {count} random networks", "{:.1e}"),
    )
    passed = [len(trials) for trials in by_seed]
    finding = f"found and checked on {sum(passed)} of {count * len(passed)} random networks"
    study.claim(
        "Theorems 1 and 2",
        "every user has a bottleneck inequality and edge set",
        over_seeds([number == count for number in passed], finding),
    )


def _run_trials(study: Study, seed: int, count: int) -> list[_Trial]:
    """Solve random networks both ways. Return the trials whose bottlenecks passed their check."""
    study.progress(f"seed {seed}, {count} random networks")
    rng = np.random.default_rng([seed, 1])
    trials = []
    for number in range(count):
        network, flows = _random_case(rng)
        polytope = throughput_polytope(network, flows)
        try:
            rates = allocate(network, flows, _POLICY).rates
        except AllocationError:  # the policy returns nothing whose bottlenecks fail their check
            continue
        trials.append(
            _Trial(
                trial=number,
                flows=len(flows),
                faces=len(polytope.bounds),
                relative_error=float(np.abs(polytope.water_fill()[-1] / rates - 1).max()),
                least_rate=float(rates.min()),
                least_on_fixed_paths=float(allocate(network, flows).rates.min()),
            )
        )
    return trials


def _random_case(rng: np.random.Generator) -> tuple[Network, list[Flow]]:
    """Draw two to five flows on a ring with chords. Capacities are 1, 2 or 3, so ties are common."""
    ring = [(node, (node + 1) % _RING_SIZE) for node in range(_RING_SIZE)]
    chords = [tuple(rng.choice(_RING_SIZE, 2, replace=False)) for _ in range(_CHORDS)]
    network = Network(tuple(Link(f"s{src}", f"s{dst}", float(rng.integers(1, 4))) for src, dst in ring + chords))
    ends = [rng.choice(_RING_SIZE, 2, replace=False) for _ in range(rng.integers(2, 6))]
    return network, [Flow(f"f{number}", f"s{src}", f"s{dst}") for number, (src, dst) in enumerate(ends)]
