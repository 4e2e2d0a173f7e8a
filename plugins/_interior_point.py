"""Network utility maximisation by a primal-dual interior-point method.

The problem is to maximise Σ weight × U(rate), with U'(rate) = (rate / unit)^-α, within the links' capacities and the
flows' minimums and demands. `InteriorPoint` takes Newton steps towards the point of the central path at which

    path price = flow price + path premium
    flow price + demand price = weight × (rate / unit)^-α
    slack × price = barrier × scale, for each link, path and demand

The second equation is taken in logarithms. Each scale follows the prices around it, since at a large α one flow's
price may be 10^100 times another's, and each must be accurate for its own size.

Reference: Boyd and Vandenberghe, *Convex Optimization*, section 11.7.
Cost: a step solves one linear system with an equation for each link. That takes a bounded number of passes over the
paths by conjugate gradients, or at worst O(links³) by factorisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csc_array, csr_array, identity
from scipy.sparse.linalg import splu

from fairmeter import Floats, Ints, Routing

MIN_RESIDUAL = 1e-9  # of a capacity; minimums that leave less than this fill the link
MAX_LINKS_WITHOUT_CG = 100  # up to this many, factorising is faster than conjugate gradients (CG)

_MAX_CG_ITERATIONS = 150
_CG_TOLERANCE = 0.05  # of a link's slack
_MAX_DENSE_LINKS = 2500  # up to this many, a dense factorisation is faster than a sparse one
_DENSE_RIDGES = 1e-15, 1e-12, 1e-9  # relative; links that the same flows cross make the system singular
_SPARSE_RIDGE = 1e-12

_WARM_UP_ROUNDS = 15
_MAX_LOG_STEP = 3.0  # by which a step tries to change the logarithm of a price
_MIN_CENTRED_STEP = 0.6  # of a full step; after a shorter one the point is not near the central path
_SHIFT_DAMPING = 1e-7  # on shifts between equally cheap paths, which would otherwise make the system singular
_MAX_PRICE_DROP = 20  # the factor by which a price may fall in one step
_MAX_UNDERSHOOT = 10  # the factor by which a price may fall below its value on the central path


class ReducedProblem:
    """The part of a problem that needs solving: the flows that compete, their paths, and the links that can fill.

    Flows, paths and links are renumbered; `flows`, `paths` and `arcs` give their numbers in the routing. A path's rate
    counts from its flow's minimum, so `residuals` and `extra_demands` are what the minimums leave of the capacities
    and the demands. A flow with a minimum has one path.

    With `any_path`, paths may be added later, so links that no path crosses yet are included.
    """

    def __init__(self, routing: Routing, *, any_path: bool = False) -> None:
        problem = routing.problem
        capacities = problem.network.capacities
        minimums = problem.minimums[routing.owners]
        residuals = capacities - routing.incidence.T @ minimums
        residuals[residuals < MIN_RESIDUAL * capacities] = 0
        bottlenecks = routing.least(residuals)

        self.routing = routing
        self.any_path = any_path
        # What each path of the routing would get alone. That is the answer for the paths that are left out.
        self.uncontested_rates: Floats = np.minimum(problem.demands[routing.owners], minimums + bottlenecks)
        self.paths: Ints = np.flatnonzero((self.uncontested_rates > minimums) & np.isfinite(bottlenecks))
        self.bottlenecks = bottlenecks[self.paths]

        rows = routing.incidence if len(self.paths) == len(routing) else routing.incidence[self.paths]
        is_crossed = np.bincount(rows.indices, minlength=len(residuals)) > 0
        is_needed = residuals > 0 if any_path else is_crossed
        self.arcs: Ints = np.flatnonzero(is_needed & np.isfinite(residuals))
        self.path_links: csr_array = rows[:, self.arcs]  # a row for each path; under ECMP an entry is a fraction
        self.link_paths = self.path_links.T.tocsr()
        self.residuals: Floats = residuals[self.arcs]
        self.capacities: Floats = capacities[self.arcs]

        is_first = np.diff(routing.owners[self.paths], prepend=-1) > 0
        self.first_paths = np.flatnonzero(is_first)
        self.owners = np.cumsum(is_first) - 1
        self.flows: Ints = routing.owners[self.paths[self.first_paths]]
        self.is_multipath = len(self.flows) < len(self.paths)
        self.minimums: Floats = problem.minimums[self.flows]
        self.weights: Floats = problem.weights[self.flows]
        self.extra_demands: Floats = problem.demands[self.flows] - self.minimums
        self.capped: Ints = np.flatnonzero(np.isfinite(self.extra_demands))  # the flows that have a demand

    def per_flow(self, per_path: Floats, combine: np.ufunc = np.add) -> Floats:
        """Sum, or otherwise combine, values over each flow's paths."""
        return combine.reduceat(per_path, self.first_paths) if self.is_multipath else per_path

    def per_path(self, per_flow: Floats) -> Floats:
        """Repeat each flow's value for each of its paths."""
        return per_flow[self.owners] if self.is_multipath else per_flow

    def path_min(self, per_link: Floats) -> Floats:
        """Return, for each path, the minimum of the values on its links."""
        return np.minimum.reduceat(per_link.take(self.path_links.indices), self.path_links.indptr[:-1])

    def scale_to_fit(self, rates: Floats, fraction: float = 1.0) -> Floats:
        """Lower each path's rate until no link carries more than `fraction` of its residual capacity."""
        allowed = fraction * self.residuals
        loads = self.link_paths @ rates
        return rates * self.path_min(allowed / np.maximum(loads, allowed))


class PriceSystem:
    """The matrix Aᵀ diag(`response`) A + diag(`slack_response`), where A has a row for each path.

    It maps a rise of the links' prices to the overload that this removes. A path's rate falls by its `response` times
    the rise of its price, and the slack that a link needs by its `slack_response` times the rise of its own.
    """

    def __init__(self, reduced: ReducedProblem, response: Floats, slack_response: Floats) -> None:
        self._reduced = reduced
        self._response = response
        self._slack_response = slack_response
        self.diagonal: Floats = reduced.link_paths @ response + slack_response

    def solve_by_cg(
        self, overload: Floats, allowed: Floats, max_iterations: int, is_free: NDArray[np.bool_] | None = None
    ) -> Floats | None:
        """Find price changes that leave each link at most its `allowed` overload; None if that takes too long.

        With `is_free`, only those links' prices change. Unlike SciPy's conjugate gradients, these stop on each link's
        own error and not on a norm, so that narrow links count in full.
        """
        if is_free is None:
            is_free = np.ones(len(overload), dtype=bool)
        preconditioner = np.divide(1, self.diagonal, out=np.zeros_like(overload), where=is_free)
        changes = np.zeros_like(overload)
        error = overload * is_free
        direction = error * preconditioner
        norm = error @ direction
        for _ in range(max_iterations):
            if np.all(np.abs(error) <= allowed):
                return changes
            image = self._multiply(direction) * is_free
            length = norm / (direction @ image)
            changes += length * direction
            error -= length * image
            scaled = error * preconditioner
            previous_norm = norm
            norm = error @ scaled
            direction = scaled + norm / previous_norm * direction
        return None

    def _multiply(self, price_changes: Floats) -> Floats:
        rate_changes = self._response * (self._reduced.path_links @ price_changes)
        product: Floats = self._reduced.link_paths @ rate_changes + self._slack_response * price_changes
        return product


class _NewtonSystem:
    """The linear equations of one interior-point step, reduced to one for each link.

    A path's rate changes by its `compliance` times its gradient, against the `curvature` of its flow's utility.
    """

    def __init__(self, reduced: ReducedProblem, compliance: Floats, curvature: Floats, slack_response: Floats) -> None:
        self._reduced = reduced
        self._compliance = compliance
        self._slack_response = slack_response
        flow_compliance = reduced.per_flow(compliance)
        self._fractions = compliance / reduced.per_path(flow_compliance)
        self._response = 1 / (1 / flow_compliance + curvature)

    def rate_changes(self, gradients: Floats) -> Floats:
        """Return each path's change of rate: its fraction of its flow's change, plus a shift between their paths."""
        reduced = self._reduced
        if not reduced.is_multipath:
            return self._response * gradients
        # Measured from the most compliant path, whose compliance would otherwise multiply the rounding of the mean.
        is_base = self._fractions == reduced.per_path(reduced.per_flow(self._fractions, np.maximum))
        base = reduced.per_flow(np.where(is_base, gradients, -np.inf), np.maximum)
        offsets = gradients - reduced.per_path(base)
        mean = reduced.per_flow(self._fractions * offsets)
        shifts = self._compliance * (offsets - reduced.per_path(mean))
        return self._fractions * reduced.per_path(self._response * (base + mean)) + shifts

    def solve_by_cg(self, overload: Floats, slack: Floats) -> Floats | None:
        """Find price changes that remove the `overload`; None where conjugate gradients do not suit or are slow."""
        if self._reduced.is_multipath or len(overload) <= MAX_LINKS_WITHOUT_CG:
            return None
        system = PriceSystem(self._reduced, self._response, self._slack_response)
        return system.solve_by_cg(overload, _CG_TOLERANCE * slack, _MAX_CG_ITERATIONS)

    def solve_exactly(self, overload: Floats) -> Floats:
        """Find price changes that remove the `overload`, by factorisation."""
        reduced = self._reduced
        if reduced.is_multipath:
            row_starts = np.append(reduced.first_paths, len(reduced.paths))
            averaging = csr_array((self._fractions, np.arange(len(self._fractions)), row_starts))
            mean_paths = averaging @ reduced.path_links
            deviations = reduced.path_links - mean_paths[reduced.owners]
            matrix = _gram(mean_paths, self._response) + _gram(deviations, self._compliance)
        else:
            matrix = _gram(reduced.path_links, self._response)
        scale = 1 / np.sqrt(matrix.diagonal() + self._slack_response)  # prices may be hundreds of orders apart
        solve = _factorise_scaled(matrix, scale)
        changes: Floats = scale * solve(scale * overload)
        return changes


def _gram(rows: csr_array, weights: Floats) -> csr_array:
    """Return rowsᵀ diag(weights) rows."""
    entries = rows.data * weights.repeat(np.diff(rows.indptr))
    weighted = csr_array((entries, rows.indices, rows.indptr), rows.shape)
    return csr_array(rows.T @ weighted)


def factorise_sparse(matrix: csc_array) -> Callable[[Floats], Floats]:
    """Factorise a positive definite matrix, and return a function that solves with it."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve


def _factorise_scaled(matrix: csr_array, scale: Floats) -> Callable[[Floats], Floats]:
    """Scale the matrix in place on both sides, and return a function that solves with it and a diagonal of ones."""
    size = len(scale)
    rows = np.arange(size).repeat(np.diff(matrix.indptr))
    matrix.data *= scale[matrix.indices]
    matrix.data *= scale[rows]
    if size > _MAX_DENSE_LINKS:
        matrix.data[matrix.indices == rows] = 0
        return factorise_sparse(csc_array(matrix + (1 + _SPARSE_RIDGE) * identity(size)))
    dense = matrix.toarray()
    for ridge in _DENSE_RIDGES:
        np.fill_diagonal(dense, 1 + ridge)
        try:
            factors = cho_factor(dense, check_finite=False)
        except LinAlgError:
            continue
        return lambda overload: cho_solve(factors, overload, check_finite=False)
    raise FloatingPointError("the prices' equations are singular")


class _Targets(NamedTuple):
    """What slack times price comes to on the central path, for each link, path and demand."""

    links: Floats
    paths: Floats
    demands: Floats


class _Direction(NamedTuple):
    """A full Newton step: the change of each variable of `InteriorPoint`."""

    rates: Floats
    slack: Floats
    unmet: Floats
    link_prices: Floats
    premiums: Floats
    demand_prices: Floats
    flow_prices: Floats


class InteriorPoint:
    """Rates strictly within all bounds, and their prices. It starts near the optimum for α = 1.

    | primal variable                                | its price       |
    |------------------------------------------------|-----------------|
    | `rates`: each path's, above its flow's minimum | `premiums`      |
    | `slack`: each link's unused capacity           | `link_prices`   |
    | `unmet`: each capped flow's unmet demand       | `demand_prices` |

    `flow_prices` tend to the price of each flow's cheapest path. Utilities take rates in multiples of `unit` Mbit/s.
    """

    def __init__(self, reduced: ReducedProblem, barrier: float) -> None:
        self.reduced = reduced
        self.alpha = 1.0
        self._use_cg = True

        paths_per_link = np.maximum(np.diff(reduced.link_paths.indptr), 1)
        equal_shares = np.minimum(reduced.path_min(reduced.residuals / paths_per_link), reduced.extra_demands)
        self.unit = float(np.exp(np.log(reduced.minimums + equal_shares).mean()))
        budgets = reduced.weights * self.unit

        # Each flow spreads its budget evenly over its links. Then prices follow the loads for a few rounds.
        spent = reduced.link_paths @ (budgets / np.diff(reduced.path_links.indptr))
        prices = np.maximum(spent, budgets.min()) / reduced.capacities
        min_prices = barrier * prices
        reserved = reduced.capacities - reduced.residuals
        for _ in range(_WARM_UP_ROUNDS):
            affordable = budgets / (reduced.path_links @ prices) - reduced.minimums
            rates = np.clip(affordable, barrier * equal_shares, reduced.extra_demands)
            loads = reserved + reduced.link_paths @ rates
            prices = np.maximum(prices * loads / reduced.capacities, min_prices)

        inside = 1 - barrier
        self.rates = reduced.scale_to_fit(np.minimum(rates, inside * reduced.extra_demands), inside)
        self.slack = reduced.residuals - reduced.link_paths @ self.rates
        self.unmet = (reduced.extra_demands - self.rates)[reduced.capped]
        path_prices = reduced.path_links @ prices
        marginals = budgets / self.flow_rates
        self.link_prices = prices
        self.flow_prices = np.minimum(path_prices, marginals)
        self.premiums = path_prices - inside * self.flow_prices
        self.demand_prices = (marginals - inside * self.flow_prices)[reduced.capped]

    @property
    def flow_rates(self) -> Floats:
        """Each flow's whole rate, its minimum included."""
        return self.reduced.minimums + self.reduced.per_flow(self.rates)

    @property
    def marginals(self) -> Floats:
        """Each flow's marginal utility, as the prices imply it."""
        marginals: Floats = self.flow_prices.copy()
        marginals[self.reduced.capped] += self.demand_prices
        return marginals

    def step(self, barrier: float) -> bool:
        """Move towards the central path's point for `barrier`, as far as the bounds allow. Return if it is near."""
        targets = self._targets(barrier)
        log_errors = np.log(self.reduced.weights / self.marginals) - self.alpha * np.log(self.flow_rates / self.unit)
        log_errors = np.clip(log_errors, -_MAX_LOG_STEP, _MAX_LOG_STEP)
        direction = self._direction(targets, log_errors)

        primal = (self.rates, direction.rates), (self.slack, direction.slack), (self.unmet, direction.unmet)
        steepest_drop = max(-float((change / value).min(initial=0.0)) for value, change in primal)
        length = _step_length(steepest_drop)
        for value, change in primal:
            value += length * change

        # The prices only shape the next step, so each is kept positive by itself and none shortens the primal step.
        for price, change, central in (
            (self.link_prices, direction.link_prices, targets.links / self.slack),
            (self.premiums, direction.premiums, targets.paths / self.rates),
            (self.demand_prices, direction.demand_prices, targets.demands / self.unmet),
            (self.flow_prices, direction.flow_prices, 0.0),
        ):
            floor = np.maximum(price / _MAX_PRICE_DROP, central / _MAX_UNDERSHOOT)
            price[:] = np.maximum(price + length**0.5 * change, floor)
        return length > _MIN_CENTRED_STEP and bool(np.abs(log_errors).max() < 1)

    def _targets(self, barrier: float) -> _Targets:
        reduced = self.reduced
        marginals = self.marginals
        flow_rates = self.flow_rates
        if reduced.any_path:  # any flow might use any link
            min_marginals: Floats | float = marginals.min()
        else:
            min_marginals = np.minimum.reduceat(marginals[reduced.link_paths.indices], reduced.link_paths.indptr[:-1])
        path_scales = np.minimum(reduced.per_path(flow_rates), reduced.bottlenecks)
        demand_scales = np.minimum(reduced.extra_demands, flow_rates)[reduced.capped]
        return _Targets(
            links=barrier * reduced.residuals * (min_marginals + self.link_prices),
            paths=barrier * path_scales * reduced.per_path(self.flow_prices),
            demands=barrier * demand_scales * marginals[reduced.capped],
        )

    def _direction(self, targets: _Targets, log_errors: Floats) -> _Direction:
        """Solve for the changes of the links' prices, and derive all other changes from them."""
        reduced = self.reduced
        capped = reduced.capped
        flow_rates = self.flow_rates
        marginals = self.marginals
        path_prices = reduced.path_links @ self.link_prices

        curvature = self.alpha * marginals / flow_rates
        curvature[capped] += self.demand_prices / self.unmet
        flow_gradients = self.flow_prices + marginals * log_errors
        flow_gradients[capped] += self.demand_prices - targets.demands / self.unmet
        gradients = reduced.per_path(flow_gradients) + targets.paths / self.rates - path_prices
        damping = _SHIFT_DAMPING * reduced.per_path(self.flow_prices / flow_rates)
        compliance = 1 / (self.premiums / self.rates + damping)
        system = _NewtonSystem(reduced, compliance, curvature, self.slack / self.link_prices)
        loads = reduced.link_paths @ (self.rates + system.rate_changes(gradients))
        d_link_prices = self._solve(system, loads + targets.links / self.link_prices - reduced.residuals)

        d_path_prices = reduced.path_links @ d_link_prices
        d_rates = system.rate_changes(gradients - d_path_prices)
        d_flow_rates = reduced.per_flow(d_rates)
        d_slack = (targets.links - self.slack * (self.link_prices + d_link_prices)) / self.link_prices
        d_premiums = (targets.paths - self.premiums * (self.rates + d_rates)) / self.rates
        d_unmet = -d_flow_rates[capped]
        d_demand_prices = (targets.demands - self.demand_prices * (self.unmet + d_unmet)) / self.unmet
        d_flow_prices = marginals * (log_errors - self.alpha * d_flow_rates / flow_rates)

        # Where the demand's price is the greater, the flow's is lost in their sum, and must come from its paths.
        net_path_prices = path_prices + d_path_prices - self.premiums - d_premiums
        from_paths = self._mean_over_paths(net_path_prices) - self.flow_prices
        from_sum = d_flow_prices[capped] - d_demand_prices
        d_flow_prices[capped] = np.where(self.demand_prices > self.flow_prices[capped], from_paths[capped], from_sum)
        return _Direction(
            rates=d_rates,
            slack=d_slack,
            unmet=d_unmet,
            link_prices=d_link_prices,
            premiums=d_premiums,
            demand_prices=d_demand_prices,
            flow_prices=d_flow_prices,
        )

    def _solve(self, system: _NewtonSystem, overload: Floats) -> Floats:
        """Use conjugate gradients until they first fail, and factorisation from then on."""
        if self._use_cg:
            changes = system.solve_by_cg(overload, self.slack)
            if changes is not None:
                return changes
            self._use_cg = False
        return system.solve_exactly(overload)

    def _mean_over_paths(self, per_path: Floats) -> Floats:
        """Average values over each flow's paths, weighted by rate."""
        return self.reduced.per_flow(self.rates * per_path) / self.reduced.per_flow(self.rates)

    def set_alpha(self, alpha: float) -> None:
        """Continue at another α. Each link's price changes as the marginal utilities of the flows that it limits do."""
        reduced = self.reduced
        log_rates = np.log(self.flow_rates / self.unit)
        log_unit = (log_rates.min() + log_rates.max()) / 2  # of the new unit, in old units
        flow_growth = self.alpha * log_unit + (self.alpha - alpha) * (log_rates - log_unit)  # logarithms

        sensitivities = self.rates / (reduced.per_path(self.marginals) + self.premiums)
        link_sensitivities = reduced.link_paths @ sensitivities
        link_growth = np.divide(
            reduced.link_paths @ (sensitivities * reduced.per_path(flow_growth)),
            link_sensitivities,
            out=np.full(len(link_sensitivities), flow_growth.min()),
            where=link_sensitivities > 0,
        )
        old_path_prices = reduced.path_links @ self.link_prices
        self.link_prices *= np.exp(link_growth)
        path_factors = reduced.path_links @ self.link_prices / old_path_prices
        self.premiums *= path_factors

        satisfied = reduced.capped[self.demand_prices > self.flow_prices[reduced.capped]]
        flow_factors = np.exp(flow_growth)
        self.demand_prices *= flow_factors[reduced.capped]
        flow_factors[satisfied] = self._mean_over_paths(path_factors)[satisfied]
        self.flow_prices *= flow_factors
        self.alpha = alpha
        self.unit *= float(np.exp(log_unit))

    def add_paths(self, reduced: ReducedProblem, old_paths: Ints) -> None:
        """Continue in a problem with more paths, in which the present ones are `old_paths`.

        The new paths start with half of what the slack and the unmet demands allow.
        """
        is_new = np.ones(len(reduced.paths), dtype=bool)
        is_new[old_paths] = False
        new_per_link = reduced.link_paths @ is_new.astype(np.float64)
        link_limits = reduced.path_min(self.slack / np.maximum(new_per_link, 1))
        flow_limits = self.flow_rates
        flow_limits[reduced.capped] = np.minimum(flow_limits[reduced.capped], self.unmet)
        rates = np.where(is_new, np.minimum(link_limits, reduced.per_path(flow_limits)) / 2, 0.0)
        self.slack -= reduced.link_paths @ rates
        self.unmet -= reduced.per_flow(rates)[reduced.capped]

        rates[old_paths] = self.rates
        premiums = reduced.per_path(self.flow_prices).copy()
        premiums[old_paths] = self.premiums
        self.reduced = reduced
        self.rates = rates
        self.premiums = premiums


def _step_length(steepest_drop: float) -> float:
    """Return the fraction of a step to take, if a full one would lower a variable by `steepest_drop` times its value.

    It goes 99% of the way to the nearest bound, or 90% if that bound is less than half a step away.
    """
    if steepest_drop > 2:
        return 0.9 / steepest_drop
    return 0.99 / max(0.99, steepest_drop)
