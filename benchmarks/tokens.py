"""`tokens` on 10,000 flows beside CVXPY with Clarabel. The target is 50 times faster, with rates within 0.1%.

beside_cvxpy.py has the instance and the method.

Usage: python benchmarks/tokens.py [LINKS]...
"""

from __future__ import annotations

import sys

import cvxpy as cp
from beside_cvxpy import compare

TARGET = 50


def convex(incidence, capacities, **settings):
    rates = cp.Variable(incidence.shape[0])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), [incidence.T @ rates <= capacities])
    problem.solve(solver=cp.CLARABEL, **settings)
    return rates.value


def measure(links: int) -> bool:
    return compare(links, "tokens", {}, convex, target=TARGET, tight=1e-11, steps="rounds")


if __name__ == "__main__":
    met = [measure(int(links)) for links in sys.argv[1:] or [200, 1000]]
    sys.exit(0 if all(met) else 1)
