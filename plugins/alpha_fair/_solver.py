"""Maximises Σ weight × rate^(1 - α) / (1 - α), or Σ weight × log rate at α = 1.

There are three methods, and the solution names the one that gave it:

- `dual-newton` is Newton's method on the link prices alone. It is tried first on fixed paths at a moderate α. It is
  several times faster, but need not converge.
- `cutting-plane`, in `_cutting_planes`, is tried first on any paths at a moderate α, unless the problem is small. It
  suits very many flows on a backbone, but gives up on a mesh.
- `interior-point` starts at α = 1, doubles α until it is there, and then lowers the barrier. With free paths it adds
  each flow's cheapest path as it goes (column generation), and a linear program then picks few, short paths.

Reference: Mo and Walrand, *Fair End-to-End Window-Based Congestion Control*, for the utilities.
Cost: tens of steps, more at a large α. Each solves one linear system over the links; with free paths it also runs
Dijkstra's algorithm once for each destination.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags, vstack

from fairmeter import Floats, Ints, Routing, offsets_of
from fairmeter.plugins._interior_point import InteriorPoint, PriceSystem, ReducedProblem
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins._search import search_paths

Method = Literal["none", "dual-newton", "cutting-plane", "interior-point"]

_MAX_SIZE_FOR_INTERIOR_POINT = 10_000  # flows times links, on any paths; up to here it is tried first

_FIRST_BARRIER = 0.01
_FIRST_BARRIER_ANY_PATH = 0.1  # new paths need room to grow
_BARRIER_DIVISOR = 10
_MIN_BARRIER = 1e-14
_MIN_SAVING = 1e-11  # of a path's price; a new path must save more
_MAX_STEPS = 5000
_MAX_STALLED_STEPS = 200  # in which the barrier does not fall, α does not change and no path is added
_MIN_VISIBLE_WASTE = 5e-11  # of what a flow pays; rounding hides less

_DUAL_MIN_ALPHA = 0.2  # outside this range, rates or prices swing too far for the dual method
_DUAL_MAX_ALPHA = 10.0
_DUAL_WARM_UP_ROUNDS = 12
_DUAL_MAX_STEPS = 20
_DUAL_MAX_HALVINGS = 6
_DUAL_MAX_CG_ITERATIONS = 150
_DUAL_MAX_PRICE_DROP = 0.9  # of a price, in one step


class PricedRates(NamedTuple):
    """Feasible `rates` for the paths, above their minimums, and link `prices` for rates in multiples of `unit`."""

    reduced: ReducedProblem
    rates: Floats
    prices: Floats
    unit: float


class Solution(NamedTuple):
    """What the solver found, by which method and in how many Newton steps."""

    point: PricedRates
    method: Method
    steps: int
    converged: bool


def solve(reduced: ReducedProblem, alpha: float, tolerance: float) -> Solution:
    """Find the α-fair rates to a relative `tolerance`. They are feasible even if the method does not converge."""
    if not len(reduced.paths):
        point = PricedRates(reduced, np.zeros(0), np.zeros(len(reduced.arcs)), unit=1.0)
        return Solution(point, "none", steps=0, converged=True)
    solution = None
    if _DUAL_MIN_ALPHA <= alpha <= _DUAL_MAX_ALPHA:
        with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
            if not reduced.any_path:
                solution = _DualNewton(reduced, alpha).solve(tolerance)
            elif len(reduced.flows) * len(reduced.arcs) > _MAX_SIZE_FOR_INTERIOR_POINT:
                solution = _solve_by_cutting_planes(reduced, alpha, tolerance)
    return solution or _solve_by_interior_point(reduced, alpha, tolerance)


def _solve_by_cutting_planes(reduced: ReducedProblem, alpha: float, tolerance: float) -> Solution | None:
    """Return the optimum over all paths, or None if the method does not reach it."""
    from fairmeter.plugins.alpha_fair._cutting_planes import optimum  # it loads HiGHS, which is slow

    found = optimum(reduced.routing.problem, alpha)
    if found is None:
        return None
    reduced = ReducedProblem(found.routing, any_path=True)
    rates = reduced.scale_to_fit(found.path_rates[reduced.paths])
    point = PricedRates(reduced, rates, found.prices[reduced.arcs], found.unit)
    if not (_is_optimal(point, alpha, tolerance) and _prices_only_full_links(point, tolerance)):
        return None
    return Solution(point, "cutting-plane", found.steps, converged=True)


def _prices_only_full_links(point: PricedRates, tolerance: float) -> bool:
    is_full = point.reduced.link_paths @ point.rates > point.reduced.residuals * (1 - tolerance)
    return bool(np.all(is_full | (point.prices == 0)))


def _solve_by_interior_point(reduced: ReducedProblem, alpha: float, tolerance: float) -> Solution:
    barrier = _FIRST_BARRIER_ANY_PATH if reduced.any_path else _FIRST_BARRIER
    point = InteriorPoint(reduced, barrier)
    progress = ProgressLogger("alpha-fair")
    fallback = _round_to_bounds(point, tolerance)
    steps = 0
    step_limit = _MAX_STALLED_STEPS
    with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
        while steps < min(step_limit, _MAX_STEPS):
            paths = len(point.reduced.paths)
            progress.update(f"step {steps}, {paths:,} paths, α {point.alpha:.3g}, barrier {barrier:.0e}")
            steps += 1
            is_centred = point.step(max(_MIN_BARRIER, barrier / max(1.0, point.alpha)))
            if not is_centred:
                continue
            if barrier > _MIN_BARRIER:
                step_limit = steps + _MAX_STALLED_STEPS
            if reduced.any_path and _add_cheaper_paths(point, max(barrier, _MIN_SAVING)):
                continue
            if point.alpha != alpha:
                point.set_alpha(min(alpha, 2 * point.alpha))
                continue
            if barrier < tolerance or reduced.any_path:
                rounded = _round_to_bounds(point, tolerance)
                if barrier > _MIN_BARRIER:
                    fallback = rounded
                if barrier < tolerance and _is_optimal(rounded, alpha, tolerance):
                    consolidated = _consolidate_paths(rounded)
                    best = consolidated if _is_optimal(consolidated, alpha, tolerance) else rounded
                    return Solution(best, "interior-point", steps, converged=True)
            barrier /= _BARRIER_DIVISOR
    return Solution(_consolidate_paths(fallback), "interior-point", steps, converged=False)


def _round_to_bounds(point: InteriorPoint, tolerance: float) -> PricedRates:
    """Round rates that are within the tolerance of zero or of a demand. Only full links keep a price."""
    reduced = point.reduced
    scales = reduced.per_path(point.flow_rates)
    if point.alpha < 1:  # a flow's whole rate may then tend to zero
        scales = np.maximum(scales, _max_path_rates(reduced))
    is_tiny = point.rates < tolerance / 100 * scales
    is_dearer = point.premiums > reduced.per_path(point.flow_prices) * tolerance
    rates = np.where(is_tiny & is_dearer, 0.0, point.rates)

    extra_rates = reduced.per_flow(rates)
    is_satisfied = extra_rates > reduced.extra_demands * (1 - tolerance / 10)
    factors = np.divide(reduced.extra_demands, extra_rates, out=np.ones(len(extra_rates)), where=is_satisfied)
    rates = reduced.scale_to_fit(rates * reduced.per_path(factors))

    slack = reduced.residuals - reduced.link_paths @ rates
    is_full = slack < reduced.residuals * tolerance / 2
    return PricedRates(reduced, rates, np.where(is_full, point.link_prices, 0.0), point.unit)


def _max_path_rates(reduced: ReducedProblem) -> Floats:
    return np.minimum(reduced.bottlenecks, reduced.per_path(reduced.extra_demands))


def _is_optimal(point: PricedRates, alpha: float, tolerance: float) -> bool:
    """Tell whether each flow has the rate that it would buy at these prices, on its cheapest paths."""
    reduced = point.reduced
    path_prices = reduced.path_links @ point.prices
    flow_prices = _CheapestPaths(reduced, point.prices).prices if reduced.any_path else path_prices
    extra_rates = reduced.per_flow(point.rates)
    rates = reduced.minimums + extra_rates
    margins = tolerance * rates
    if alpha < 1:  # the best rate may then be zero
        margins += tolerance * reduced.per_flow(_max_path_rates(reduced), np.minimum) / 10

    def marginal_utility(at: Floats) -> Floats:
        return np.asarray(reduced.weights * (at / point.unit) ** -alpha, dtype=np.float64)

    with np.errstate(all="ignore"):
        values_more = marginal_utility(rates + margins) > flow_prices * (1 + tolerance)
        values_less = marginal_utility(rates - margins) < flow_prices * (1 - tolerance)
    wants_more = values_more & (extra_rates + margins < reduced.extra_demands)
    wants_less = values_less & (extra_rates > margins)

    premiums = path_prices - reduced.per_path(flow_prices)
    is_dearer = premiums > reduced.per_path(flow_prices) * tolerance
    detours = reduced.per_flow(point.rates * is_dearer) > margins
    if reduced.any_path and alpha >= 1:
        # A detour that is nothing to a flow that pays much can take a whole link from one that pays little.
        min_payment = (rates * marginal_utility(rates)).min()
        allowed_waste = np.maximum(tolerance * min_payment, _MIN_VISIBLE_WASTE * rates * flow_prices)
        detours |= reduced.per_flow(point.rates * premiums) > allowed_waste
    return not np.any(wants_more | wants_less | detours)


class _CheapestPaths:
    """Each flow's cheapest path of all that it may take, at some link prices. A pinned flow has only its own path.

    `prices` are those paths' prices, and `known_prices` those of the cheapest paths that the flows already have.
    """

    def __init__(self, reduced: ReducedProblem, link_prices: Floats) -> None:
        problem = reduced.routing.problem
        network = problem.network
        self._reduced = reduced
        self._unpinned = np.flatnonzero([problem.flows[flow].path is None for flow in reduced.flows.tolist()])
        self.known_prices = reduced.per_flow(reduced.path_links @ link_prices, np.minimum)
        self.prices = self.known_prices.copy()
        if not len(self._unpinned):
            return
        costs = np.zeros(len(network.capacities) + 1)  # the last is for an end that has no access link
        costs[reduced.arcs] = link_prices
        flows = reduced.flows[self._unpinned]
        self._search = search_paths(problem, costs, reduced.arcs[reduced.arcs < network.switch_arcs], flows)
        self.prices[self._unpinned] = self._search.costs + costs[problem.access_arcs[:, flows]].sum(axis=0)

    def extend_problem(self, min_saving: float) -> tuple[ReducedProblem, Ints] | None:
        """Add the paths that are cheaper by the fraction `min_saving`; None if there are none.

        Returns the new problem, and the numbers in it of the old paths.
        """
        reduced = self._reduced
        routing = reduced.routing
        is_cheaper = self.prices < self.known_prices * (1 - min_saving)
        chosen = np.flatnonzero(is_cheaper[self._unpinned])
        if not len(chosen):
            return None
        paths = self._search.paths(chosen)
        lengths = np.diff(paths.offsets)
        owners = reduced.flows[self._unpinned[chosen]]
        positions = np.searchsorted(routing.owners, owners, side="right")
        extended = Routing(
            routing.problem,
            np.insert(routing.owners, positions, owners),
            offsets_of(np.insert(np.diff(routing.offsets), positions, lengths)),
            np.insert(routing.arcs, routing.offsets[positions].repeat(lengths), paths.arcs),
        )
        old_paths = np.arange(len(reduced.paths)) + np.searchsorted(self._unpinned[chosen], reduced.owners)
        return ReducedProblem(extended, any_path=True), old_paths


def _add_cheaper_paths(point: InteriorPoint, min_saving: float) -> bool:
    """Give flows the paths that are cheaper by the fraction `min_saving`. Return whether there were any."""
    extension = _CheapestPaths(point.reduced, point.link_prices).extend_problem(min_saving)
    if extension is None:
        return False
    point.add_paths(*extension)
    return True


def _consolidate_paths(point: PricedRates) -> PricedRates:
    """Carry the same flow rates on the same paths or fewer, with the fewest hops. Priced links keep their load.

    The interior-point method spreads a flow over all paths that are equally cheap.
    """
    reduced = point.reduced
    used = np.flatnonzero(point.rates)
    flows, flow_rows = np.unique(reduced.owners[used], return_inverse=True)
    if len(flows) == len(used):
        return point

    import highspy  # fixed paths never need it, and it is slow to load

    from fairmeter.plugins._highs import TOLERANCE, run_solver, simplex_solver

    # The unknowns are fractions of flows, and loads are fractions of capacities, since HiGHS's tolerances are absolute.
    flow_rates = reduced.per_path(reduced.per_flow(point.rates))[used]
    load_rows = csr_array(diags(1 / reduced.residuals) @ reduced.path_links[used].T @ diags(flow_rates))
    loads = load_rows @ (point.rates[used] / flow_rates)
    min_loads = np.where(point.prices > 0, loads - 10 * TOLERANCE, 0.0)
    sum_rows = csr_array((np.ones(len(used)), (flow_rows, np.arange(len(used)))))
    matrix = csc_array(vstack([load_rows, sum_rows]))
    hops = np.diff(reduced.routing.offsets)[reduced.paths[used]]

    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = hops * flow_rates / flow_rates.max()
    program.col_lower_ = np.zeros(len(used))
    program.col_upper_ = np.ones(len(used))
    program.row_lower_ = np.append(min_loads, np.ones(len(flows)))
    program.row_upper_ = np.ones(matrix.shape[0])
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    solver = simplex_solver()
    solver.passModel(program)
    if run_solver(solver):
        return point

    fractions = np.array(solver.getSolution().col_value)
    rates = np.zeros(len(point.rates))
    rates[used] = np.where(fractions > TOLERANCE, fractions, 0.0) * flow_rates
    return point._replace(rates=reduced.scale_to_fit(rates))


class _DualIterate(NamedTuple):
    """Link prices, the rates above their minimums that flows buy at them, and each link's overload in Mbit/s."""

    prices: Floats
    path_prices: Floats
    rates: Floats
    overload: Floats


class _DualNewton:
    """Projected Newton's method on the link prices, for fixed paths."""

    def __init__(self, reduced: ReducedProblem, alpha: float) -> None:
        self._reduced = reduced
        self._alpha = alpha
        equal_shares = reduced.capacities / np.diff(reduced.link_paths.indptr)
        self._unit = float(np.exp(np.log(equal_shares).mean()))
        self._max_rates = np.minimum(reduced.extra_demands, 2 * reduced.bottlenecks)
        # At this price a flow already buys its maximum, so no path's price need be zero.
        self._min_path_prices = reduced.weights * (self._unit / (reduced.minimums + self._max_rates)) ** alpha / 2

    def solve(self, tolerance: float) -> Solution | None:
        """Return the optimum, or None if the method does not reach it."""
        iterate = self._warm_up()
        for step in range(_DUAL_MAX_STEPS):
            violations = np.where(iterate.prices > 0, np.abs(iterate.overload), iterate.overload)
            error = float(np.max(violations / self._reduced.residuals))
            if error < tolerance / 2:
                return self._verify(iterate, step, tolerance)
            direction = self._direction(iterate, error, tolerance)
            if direction is None:
                return None
            iterate = self._line_search(iterate, direction)
        return None

    def _warm_up(self) -> _DualIterate:
        """Price each link as if it were the only one, then let the prices follow the loads for a few rounds."""
        reduced = self._reduced
        alpha = self._alpha
        link_weights = reduced.link_paths @ reduced.weights ** (1 / alpha)
        iterate = self._evaluate((self._unit * link_weights / reduced.capacities) ** alpha)
        for _ in range(round(_DUAL_WARM_UP_ROUNDS * max(1, alpha / 2))):
            utilizations = 1 + iterate.overload / reduced.capacities
            iterate = self._evaluate(iterate.prices * utilizations**alpha)
        return iterate

    def _evaluate(self, prices: Floats) -> _DualIterate:
        reduced = self._reduced
        path_prices = np.maximum(reduced.path_links @ prices, self._min_path_prices)
        affordable = self._unit * (reduced.weights / path_prices) ** (1 / self._alpha)
        rates = np.clip(affordable - reduced.minimums, 0, self._max_rates)
        return _DualIterate(prices, path_prices, rates, reduced.link_paths @ rates - reduced.residuals)

    def _direction(self, iterate: _DualIterate, error: float, tolerance: float) -> Floats | None:
        """Return Newton's step for the prices. A link that would not fill even if it were free loses its price."""
        reduced = self._reduced
        prices, path_prices, rates, overload = iterate
        # A flow at a bound does not respond at all, but far from the optimum it soon may.
        is_interior = (rates > 0) & (rates < reduced.extra_demands)
        elasticity = np.where(is_interior, 1.0, min(error, 1) / 10)
        response = elasticity * (reduced.minimums + rates) / (self._alpha * path_prices)
        system = PriceSystem(reduced, response, slack_response=np.zeros(len(prices)))

        is_priced = prices * system.diagonal + overload > 0
        dropped = np.where(is_priced, 0.0, prices)
        if dropped.any():
            overload = overload + reduced.link_paths @ (response * (reduced.path_links @ dropped))
        accuracy = max(min(0.1, 10 * error) * error, tolerance / 4)  # finer as the error falls (inexact Newton)
        changes = system.solve_by_cg(overload, reduced.residuals * accuracy, _DUAL_MAX_CG_ITERATIONS, is_priced)
        if changes is None:
            return None
        return np.maximum(changes, -_DUAL_MAX_PRICE_DROP * prices) - dropped

    def _line_search(self, iterate: _DualIterate, direction: Floats) -> _DualIterate:
        """Halve the step while it overshoots. The overload is the slope of the dual function."""
        for _ in range(_DUAL_MAX_HALVINGS):
            candidate = self._evaluate(iterate.prices + direction)
            if candidate.overload @ direction >= -abs(iterate.overload @ direction) / 2:
                break
            direction = direction / 2
        return candidate

    def _verify(self, iterate: _DualIterate, steps: int, tolerance: float) -> Solution | None:
        """Make the rates feasible, and return them if they are then still optimal."""
        reduced = self._reduced
        point = PricedRates(reduced, reduced.scale_to_fit(iterate.rates), iterate.prices, self._unit)
        if _is_optimal(point, self._alpha, tolerance) and _prices_only_full_links(point, tolerance):
            return Solution(point, "dual-newton", steps, converged=True)
        return None
