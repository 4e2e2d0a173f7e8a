"""Times `tokens` on 10,000 flows beside CVXPY with Clarabel. It exits with 1 if the rates are 0.1% off.

beside_cvxpy.py has the instance and the method.

Usage: python benchmarks/tokens.py [LINKS]...
"""

from __future__ import annotations

import sys

import cvxpy as cp
from beside_cvxpy import compare


def solve_with_cvxpy(incidence, capacities, **settings):
    rates = cp.Variable(incidence.shape[0])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), [incidence.T @ rates <= capacities])
    problem.solve(solver=cp.CLARABEL, **settings)
    return rates.value


def measure(links: int) -> bool:
    return compare(links, "tokens", {}, solve_with_cvxpy, reference_tolerance=1e-11, steps_key="rounds")


if __name__ == "__main__":
    are_right = [measure(int(links)) for links in sys.argv[1:] or [200, 1000]]
    sys.exit(0 if all(are_right) else 1)
