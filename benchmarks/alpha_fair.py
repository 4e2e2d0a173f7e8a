"""`alpha-fair` on 10,000 fixed-path flows beside CVXPY with Clarabel. The target is 20 times faster, within 0.1%.

The instance and the timing are those of tokens.py. The baseline gets the finished routing matrix, and capacities
scaled so that rates are near 1, which it needs to be accurate. Errors are against a solve with tighter tolerances.

Usage: python benchmarks/alpha_fair.py [LINKS [ALPHA]...]
"""

from __future__ import annotations

import sys

import cvxpy as cp
import numpy as np
from tokens import FLOWS, instance, timed

from fairmeter import allocate

TARGET = 20


def convex(incidence, capacities, alpha, **settings):
    unit = capacities.sum() / incidence.sum()
    rates = cp.Variable(incidence.shape[0])
    utility = cp.log(rates) if alpha == 1 else cp.power(rates, 1 - alpha) / (1 - alpha)
    problem = cp.Problem(cp.Maximize(cp.sum(utility)), [incidence.T @ rates <= capacities / unit])
    problem.solve(solver=cp.CLARABEL, **settings)
    return rates.value * unit


def measure(links: int, alpha: float) -> bool:
    network, flows = instance(links)
    program = allocate(network, flows, "alpha-fair").routing.incidence, network.capacities, alpha
    ours, allocation = timed(lambda: allocate(network, flows, "alpha-fair", alpha=alpha), 9)
    theirs, rates = timed(lambda: convex(*program), 3)
    optimum = convex(*program, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    error, their_error = (np.abs(x / optimum - 1).max() for x in (allocation.rates, rates))
    faults = allocation.evidence.check(allocation)
    print(
        f"{FLOWS} flows on {links} links, alpha {alpha:g}: alpha-fair {ours * 1e3:.0f} ms in "
        f"{allocation.details['steps']} steps, CVXPY {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times faster "
        f"(target: at least {TARGET}). Worst rate against a tighter solve: ours {error:.1e}, "
        f"CVXPY's {their_error:.1e}. Faults in the evidence: {len(faults)}."
    )
    return theirs / ours >= TARGET and error <= 1e-3 and not faults


if __name__ == "__main__":
    size, *alphas = sys.argv[1:] or ["200"]
    met = [measure(int(size), float(alpha)) for alpha in alphas or [0.5, 1, 2]]
    sys.exit(0 if all(met) else 1)
