"""Times `alpha-fair` on 10,000 fixed-path flows beside CVXPY with Clarabel.

beside_cvxpy.py has the instance and the method. The baseline gets capacities scaled so that rates are near 1, which it
needs to be accurate. It exits with 1 if the rates are 0.1% off.

`--any` instead times all pairs of a backbone on any paths, with gravity demands and with none, beside
`maxmin-multipath`. It then exits with 1 if a target is missed.

Usage: python benchmarks/alpha_fair.py [LINKS [ALPHA]... | --any TOPOLOGY]
"""

from __future__ import annotations

import sys
from functools import partial

import cvxpy as cp
from beside_cvxpy import compare
from maxmin_multipath import all_pairs, meets_target, time_policy

MAX_RATIO = 5  # to `maxmin-multipath`


def solve_with_cvxpy(incidence, capacities, alpha, **settings):
    unit = capacities.sum() / incidence.sum()
    rates = cp.Variable(incidence.shape[0])
    utility = cp.log(rates) if alpha == 1 else cp.power(rates, 1 - alpha) / (1 - alpha)
    problem = cp.Problem(cp.Maximize(cp.sum(utility)), [incidence.T @ rates <= capacities / unit])
    problem.solve(solver=cp.CLARABEL, **settings)
    return rates.value * unit


def measure(links: int, alpha: float) -> bool:
    baseline = partial(solve_with_cvxpy, alpha=alpha)
    return compare(links, "alpha-fair", {"alpha": alpha}, baseline, reference_tolerance=1e-12, steps_key="steps")


def measure_any_paths(source: str, traffic: str) -> bool:
    scenario = all_pairs(source, traffic)
    baseline_seconds = time_policy(scenario, "maxmin-multipath")
    return meets_target(traffic, time_policy(scenario, "alpha-fair", paths="any"), baseline_seconds, MAX_RATIO)


if __name__ == "__main__":
    first, *rest = sys.argv[1:] or ["200"]
    if first == "--any":
        are_right = [measure_any_paths(rest[0], traffic) for traffic in ("gravity", "open")]
    else:
        are_right = [measure(int(first), float(alpha)) for alpha in rest or [0.5, 1, 2]]
    sys.exit(0 if all(are_right) else 1)
