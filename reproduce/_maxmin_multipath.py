"""Rétvári, Bíró and Cinkler: Figure 1's routings, polytope and edge sets, and the theorems on random networks.

The paper has no experiments beyond its example, so the random networks are our own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairmeter import AllocationError, Flow, Link, Network, allocate
from fairmeter._model import Floats
from fairmeter.plugins.maxmin_multipath import throughput_polytope
from fairmeter.report._polytope_picture import draw_polytope
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import at_most, over_seeds

_POLICY = "maxmin-multipath"
_ROUNDING = 1e-6
_NETWORK = Network(tuple(Link(a, b, 1, directed=True) for a, b in ("14", "24", "34", "35", "45")))
_USERS = tuple(Flow(f"θ{source}", source, "5") for source in "123")


def reproduce(study: Study) -> None:
    """Work through the paper's example, then try its theorems elsewhere."""
    study.progress("Figure 1")
    _fixed_routings(study)
    _figure_one(study)
    _random_networks(study)


def _fixed_routings(study: Study) -> None:
    direct, detour = ("3", "5"), ("3", "4", "5")
    halves = {"θ3": [{"path": direct, "share": 1}, {"path": detour, "share": 1}]}
    pinned = [*_USERS[:2], replace(_USERS[2], path=detour)]
    for routing, paper, expected, allocation in (
        ("on 3 → 5", "1/2, 1/2, 1", [1 / 2, 1 / 2, 1], allocate(_NETWORK, _USERS)),
        ("on 3 → 4 → 5", "1/3, 1/3, 1/3", [1 / 3] * 3, allocate(_NETWORK, pinned)),
        ("split equally", "2/5 each", [2 / 5] * 3, allocate(_NETWORK, _USERS, splits=halves)),
    ):
        _claim_rates(study, f"Fixed paths, user 3 {routing} (section I)", paper, expected, allocation.rates)


def _figure_one(study: Study) -> None:
    shape, allocation = throughput_polytope(_NETWORK, _USERS), allocate(_NETWORK, _USERS, _POLICY)
    paper, ours = "θ1 + θ2 ≤ 1; θ1 + θ2 + θ3 ≤ 2", "; ".join(shape.inequalities())
    study.claim("The throughput polytope (equations 4 to 6)", paper, ours, paper == ours)
    steps = shape.water_fill()
    _claim_rates(study, "Water-filling's first stop (section IV)", "1/2, 1/2, 1/2", [1 / 2] * 3, steps[1])
    for method, rates in ("water-filling", steps[-1]), ("linear programs", allocation.rates):
        _claim_rates(study, f"The fair rates, by {method}", "1/2, 1/2, 1", [1 / 2, 1 / 2, 1], rates)
    details = allocation.details
    for user, paper in zip(_USERS, ("4 → 5", "4 → 5", "3 → 5, 4 → 5"), strict=True):
        ours = ", ".join(details["bottlenecks"][details["bottleneck_of"][user.name]]["edge_set"])
        study.claim(f"User {user.src}'s separating edge set (section V)", paper, ours, paper == ours)
    study.table("vertices", [user.name for user in _USERS], shape.vertices.tolist())
    draw_polytope(study.figure("polytope", height=4.5), shape)


def _random_networks(study: Study) -> None:
    trials = 500 if study.full else 60
    tables = [_trials(study, seed, trials) for seed in study.seeds]
    header = ["trial", "flows", "faces", "relative_error", "least_rate", "least_on_fixed_paths"]
    study.table("random", header, tables[0])
    worst = [max((row[header.index("relative_error")] for row in rows), default=np.inf) for rows in tables]
    judgement = at_most(_ROUNDING, worst, f"the largest error on {trials} random networks", "{:.1e}")
    study.claim(
        "Water-filling over the polytope (section IV)",
        "gives the max-min fair rates",
        f"within {worst[0]:.1e} of the linear programs' on {len(tables[0])} random networks",
        worst[0] < _ROUNDING,
        judgement,
    )
    held, words = [len(rows) == trials for rows in tables], "found and checked on {} of {} random networks"
    study.claim(
        "Theorems 1 and 2",
        "every user has a bottleneck inequality and edge set",
        words.format(len(tables[0]), trials),
        held[0],
        over_seeds(held, words.format(sum(map(len, tables)), trials * len(tables))),
    )


def _trials(study: Study, seed: int, trials: int) -> list[list[float]]:
    study.progress(f"seed {seed}, {trials} random networks")
    rng, rows = np.random.default_rng([seed, 1]), []
    for trial in range(trials):
        network, flows = _random(rng)
        shape = throughput_polytope(network, flows)
        try:
            rates = allocate(network, flows, _POLICY).rates
        except AllocationError:  # the policy returns nothing whose bottlenecks fail their check
            continue
        error, fixed = float(np.abs(shape.water_fill()[-1] / rates - 1).max()), allocate(network, flows).rates
        rows.append([trial, len(flows), len(shape.bounds), error, float(rates.min()), float(fixed.min())])
    return rows


def _random(rng: np.random.Generator) -> tuple[Network, list[Flow]]:
    """Two to five flows on a ring of eight with four chords. Capacities are 1, 2 or 3, so ties are common."""
    pairs = [(n, (n + 1) % 8) for n in range(8)] + [tuple(rng.choice(8, 2, replace=False)) for _ in range(4)]
    network = Network(tuple(Link(f"s{a}", f"s{b}", float(rng.integers(1, 4))) for a, b in pairs))
    ends = [rng.choice(8, 2, replace=False) for _ in range(rng.integers(2, 6))]
    return network, [Flow(f"f{number}", f"s{a}", f"s{b}") for number, (a, b) in enumerate(ends)]


def _claim_rates(study: Study, subject: str, paper: str, expected: Sequence[float], rates: Floats) -> None:
    ours = ", ".join(f"{rate:.5g}" for rate in rates)
    study.claim(subject, paper, ours, np.allclose(rates, expected, rtol=_ROUNDING))
