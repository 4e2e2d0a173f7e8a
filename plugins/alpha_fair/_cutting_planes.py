"""α-fair rates over every routing, by maximising over the known inequalities until the rates can be routed.

The inequalities, and the linear program that finds them or routes the rates, are those of `maxmin-multipath`. The
optimum is found in the dual, by Newton's method on a multiplier for each inequality. The links' prices are then the
inequalities' prices, weighted by those multipliers.

Reference: Kelley's cutting-plane method.
Cost: a Newton step takes flows × inequalities². A backbone needs few rounds, since its bottlenecks are cuts and come
many at a time. A mesh would need a round for each, so there the method gives up.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from fairmeter import Floats, Problem, Routing
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths
from fairmeter.plugins.maxmin_multipath._detour_program import DetourProgram
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum

_MAX_ROUNDS = 2000
_MAX_STEPS = 100  # of Newton's method, in a round
_MAX_HALVINGS = 40
_SLOW_PROGRESS = 0.1  # the Hessian is costly, and is renewed only after a step that leaves this much of the error
_MAX_STALE_ERROR = 0.1  # or above this error
_MAX_OVERSHOOT = 1.5  # by so many times its own size a step may change the slope
_BLOCK = 1024  # flows at a time, which fit the cache
_RIDGE = 1e-10  # relative; inequalities may depend on each other
_MIN_PRICE_SHARE = 1e-4  # of some flow's price; a multiplier that adds less may be rounding
_SAME_RATE = 1e-9  # relative
_ERROR_PER_VIOLATION = 0.01  # while inequalities are missing, the rates need be only so much more precise

# These are fractions of an inequality's bound.
_FIRST_PRECISION = 0.01
_PRECISION = 1e-13
_MIN_VIOLATION = 10 * _PRECISION
_MAX_SLACK = 0.002  # an inequality with more, and no multiplier, is forgotten


class Optimum(NamedTuple):
    """Each path's rate, and each arc's price for rates in multiples of `unit` Mbit/s, after so many Newton `steps`."""

    routing: Routing
    path_rates: Floats
    prices: Floats
    unit: float
    steps: int


def optimum(problem: Problem, alpha: float) -> Optimum | None:
    """Return the α-fair allocation over every routing, or None if the method does not suit the problem."""
    allowed = AllowedPaths(problem, {})
    if not len(allowed.working_arcs):
        return None
    progress = ProgressLogger("alpha-fair")
    with threadpool_limits(1, "blas"):  # more threads would only spin
        program = DetourProgram(allowed, progress)
        relaxation = _Relaxation(allowed, alpha)
        nothing = np.zeros(len(problem.flows))
        with suppress(NoOptimum):
            for number in range(_MAX_ROUNDS):
                progress.update(f"round {number + 1}, {len(relaxation.multipliers):,} inequalities")
                rates = relaxation.solve()
                if any(map(relaxation.add_violated, program.separate(rates, nothing))):
                    if not program.batches_levels:
                        break
                elif relaxation.precision > _PRECISION:
                    relaxation.precision = _PRECISION
                else:
                    routing, path_rates = allowed.routed(rates, program.subflows(rates))
                    return Optimum(routing, path_rates, relaxation.link_prices(), relaxation.unit, relaxation.steps)
    return None


class _Relaxation:
    """The largest utility under some inequalities. Each is scaled to `coefficients` · rates ≤ 1, over the active flows.

    A flow's price is the sum of its coefficients, weighted by the `multipliers`. It buys the rate at which its marginal
    utility has fallen to that price.
    """

    def __init__(self, allowed: AllowedPaths, alpha: float) -> None:
        problem, flows = allowed.problem, allowed.active_flows
        self._allowed = allowed
        self._alpha = alpha
        self._capacities = np.where(np.isfinite(problem.network.capacities), problem.network.capacities, 0.0)
        self._weights = problem.weights[flows]
        self.steps = 0
        self.precision = _FIRST_PRECISION

        # The first inequality bounds every flow that crosses a link with a capacity.
        self._prices, self._coefficients = self._inequalities([np.sign(self._capacities)])
        self.unit = 1 / float(self._coefficients.sum())
        self.multipliers = np.array([self._weights.sum() * self.unit])
        is_limited = self._coefficients[0] > 0
        self._max_rates = np.minimum(problem.demands[flows], np.where(is_limited, 2 * self._capacities.sum(), np.inf))
        self._min_flow_prices = self._weights * (self.unit / self._max_rates) ** alpha  # at which they buy that
        flow_prices = self.multipliers @ self._coefficients
        self._rates = self._bought(flow_prices)
        self._hessian = np.zeros((1, 1))
        self._renew_hessian(flow_prices, error=1)

    def link_prices(self) -> Floats:
        """Return each arc's price at the optimum. This ends the relaxation's use.

        Where inequalities depend on each other, rounding leaves some with tiny multipliers. Those are dropped if the
        others give the same rates without them.
        """
        prices, rates = self.multipliers @ self._prices, self._rates
        flow_prices = self.multipliers @ self._coefficients
        terms = zip(self.multipliers.tolist(), self._coefficients, strict=True)
        self._keep(np.array([np.any(factor * row > _MIN_PRICE_SHARE * flow_prices) for factor, row in terms]))
        if len(self.multipliers):
            with suppress(NoOptimum):
                self.solve()
                if np.allclose(self._rates, rates, rtol=_SAME_RATE, atol=0):
                    prices = self.multipliers @ self._prices
        return np.asarray(prices)

    def _keep(self, is_kept: NDArray[np.bool_]) -> None:
        self._prices, self._coefficients = self._prices[is_kept], self._coefficients[is_kept]
        self.multipliers = self.multipliers[is_kept]
        self._hessian = self._hessian[np.ix_(is_kept, is_kept)]

    def _inequalities(self, prices: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Scale link prices so that all the capacity costs 1. Return them, and the coefficients."""
        scaled = np.array([row / (row @ self._capacities) for row in prices])
        return scaled, np.array([self._allowed.lengths(row)[self._allowed.active_flows] for row in scaled])

    def _bought(self, flow_prices: Floats) -> Floats:
        ratios = self._min_flow_prices / np.maximum(flow_prices, self._min_flow_prices)
        return np.asarray(self._max_rates * ratios ** (1 / self._alpha))

    def add_violated(self, prices: Sequence[Floats]) -> bool:
        """Add those of these link prices' inequalities that the rates violate. Return whether there were any."""
        scaled, coefficients = self._inequalities(prices)
        excess = coefficients @ self._rates - 1
        is_violated = excess > _MIN_VIOLATION
        if not is_violated.any():
            return False
        self.precision = float(np.clip(_ERROR_PER_VIOLATION * excess.max(), _PRECISION, _FIRST_PRECISION))
        self._keep((self.multipliers > 0) | (self._coefficients @ self._rates > 1 - _MAX_SLACK))
        self._prices = np.concatenate([self._prices, scaled[is_violated]])
        self._coefficients = np.concatenate([self._coefficients, coefficients[is_violated]])
        self.multipliers = np.append(self.multipliers, np.zeros(is_violated.sum()))
        new_rows = (coefficients[is_violated] * self._response) @ self._coefficients.T
        self._hessian = np.block([[self._hessian, new_rows[:, : len(self._hessian)].T], [new_rows]])
        return True

    def solve(self) -> Floats:
        """Return rates for all the problem's flows that obey the inequalities, and are optimal to the `precision`."""
        last_error = np.inf
        for _ in range(_MAX_STEPS):
            flow_prices = self.multipliers @ self._coefficients
            self._rates = self._bought(flow_prices)
            excess = self._coefficients @ self._rates - 1
            error = float(np.where(self.multipliers > 0, np.abs(excess), excess).max())
            if error <= self.precision:
                if error > _PRECISION:
                    self._rates /= 1 + error
                rates = np.zeros(len(self._allowed.problem.flows))
                rates[self._allowed.active_flows] = self._rates
                return rates
            self.steps += 1
            if error > min(_SLOW_PROGRESS * last_error, _MAX_STALE_ERROR):
                self._renew_hessian(flow_prices, error)
            last_error = error
            direction = self._direction(excess)
            self.multipliers = self.multipliers + self._step_length(flow_prices, excess, direction) * direction
        raise NoOptimum("the multipliers did not settle")

    def _renew_hessian(self, flow_prices: Floats, error: float) -> None:
        """Work out how the flows respond to their prices, and so the inequalities to their multipliers."""
        # A flow at its demand does not respond at all, but far from the optimum it soon may.
        elasticity = np.where(flow_prices > self._min_flow_prices, 1.0, min(error, 1) / 10)
        self._response = elasticity * self._rates / (self._alpha * np.maximum(flow_prices, self._min_flow_prices))
        self._hessian = np.zeros_like(self._hessian)
        roots = np.sqrt(self._response)
        for start in range(0, len(roots), _BLOCK):
            weighted = self._coefficients[:, start : start + _BLOCK] * roots[start : start + _BLOCK]
            self._hessian += weighted @ weighted.T

    def _direction(self, excess: Floats) -> Floats:
        """Return Newton's step, among those that leave no multiplier negative."""
        hessian = self._hessian
        scale = 1 / np.sqrt(hessian.diagonal())
        root = cholesky(hessian * np.outer(scale, scale) + _RIDGE * np.eye(len(scale)))
        target = root @ (self.multipliers / scale) + solve_triangular(root, excess * scale, trans="T")
        return np.asarray(scale * nnls(root, target, maxiter=30 * len(scale))[0] - self.multipliers)

    def _step_length(self, flow_prices: Floats, excess: Floats, direction: Floats) -> float:
        """Halve the step while it overshoots. The excess is the slope of the dual function."""
        changes = direction @ self._coefficients
        slope = excess @ direction
        length = 1.0
        for _ in range(_MAX_HALVINGS):
            if (self._rates - self._bought(flow_prices + length * changes)) @ changes <= _MAX_OVERSHOOT * abs(slope):
                break
            length /= 2
        return length
