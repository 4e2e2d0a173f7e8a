"""The linear equations of a Newton step, reduced to one for each link."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csc_array, csr_array, identity
from scipy.sparse.linalg import splu

from fairmeter import Floats
from fairmeter.plugins.alpha_fair._market import Market

_DENSE = 2500  # links; up to so many, a dense factorisation is the faster
_RIDGES = 1e-15, 1e-12, 1e-9  # relative; links that the same flows cross make the system singular
_FEW_LINKS, _MOST_GRADIENTS = 100, 150


class System:
    """How rates and prices move together.

    A path's rate moves by its `ease` times the pull on it, against the `stiffness` of its flow's total. A link's
    spare capacity shrinks by `give` times the rise of its price.
    """

    def __init__(self, market: Market, ease: Floats, stiffness: Floats, give: Floats) -> None:
        self._market, self._ease, self._give = market, ease, give
        total = market.per_flow(ease)
        self._parts = ease / market.per_path(total)
        self._response = 1 / (1 / total + stiffness)

    def moves(self, pulls: Floats) -> Floats:
        """Each path's change of rate: its part of its flow's change, and a shift between the flow's paths."""
        market = self._market
        if not market.is_split:
            return self._response * pulls
        # Measured from the easiest path, whose ease would otherwise multiply the rounding of the mean.
        is_easiest = self._parts == market.per_path(market.per_flow(self._parts, np.maximum))
        base = market.per_flow(np.where(is_easiest, pulls, -np.inf), np.maximum)
        above = pulls - market.per_path(base)
        mean = market.per_flow(self._parts * above)
        shifts = self._ease * (above - market.per_path(mean))
        return self._parts * market.per_path(self._response * (base + mean)) + shifts

    def by_gradients(self, excess: Floats, spare: Floats) -> Floats | None:
        """The prices' changes that remove each link's `excess`, if conjugate gradients soon find them.

        They are much the faster for many links and single paths.
        """
        market = self._market
        if market.is_split or len(excess) <= _FEW_LINKS:
            return None
        diagonal = market.crossed_by @ self._response + self._give
        every = np.ones(len(excess), dtype=bool)
        return conjugate_gradients(market, self._response, self._give, diagonal, excess, 0.05 * spare, every)

    def by_factors(self, excess: Floats) -> Floats:
        """As `by_gradients`, but exact."""
        market = self._market
        if market.is_split:
            rows = np.append(market.starts, len(market.paths))
            means = csr_array((self._parts, np.arange(len(self._parts)), rows)) @ market.crossing
            matrix = _gram(means, self._response) + _gram(market.crossing - means[market.owners], self._ease)
        else:
            matrix = _gram(market.crossing, self._response)
        scale = 1 / np.sqrt(matrix.diagonal() + self._give)  # prices may be hundreds of orders apart
        changes: Floats = scale * _solver(matrix, scale)(scale * excess)
        return changes


def conjugate_gradients(
    market: Market,
    response: Floats,
    give: Floats,
    diagonal: Floats,
    excess: Floats,
    allowed: Floats,
    moving: NDArray[np.bool_],
) -> Floats | None:
    """Changes of the `moving` links' prices that leave each no more than the `allowed` excess. None if that is slow."""
    found, residual = np.zeros_like(excess), excess * moving
    inverse = np.divide(1, diagonal, out=np.zeros_like(excess), where=moving)
    direction = residual * inverse
    size = residual @ direction
    for _ in range(_MOST_GRADIENTS):
        if np.all(np.abs(residual) <= allowed):
            return found
        image = (market.crossed_by @ (response * (market.crossing @ direction)) + give * direction) * moving
        length = size / (direction @ image)
        found += length * direction
        residual -= length * image
        scaled = residual * inverse
        size, last_size = residual @ scaled, size
        direction = scaled + size / last_size * direction
    return None


def _gram(rows: csr_array, weights: Floats) -> csr_array:
    weighted = csr_array((rows.data * weights.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape)
    return csr_array(rows.T @ weighted)


def _solver(matrix: csr_array, scale: Floats) -> Callable[[Floats], Floats]:
    """Solves with the matrix scaled on both sides, and ones on its diagonal."""
    matrix.data *= scale[matrix.indices]
    matrix.data *= scale.repeat(np.diff(matrix.indptr))
    if len(scale) > _DENSE:
        matrix.data[matrix.indices == np.arange(len(scale)).repeat(np.diff(matrix.indptr))] = 0
        whole = csc_array(matrix + (1 + _RIDGES[1]) * identity(len(scale)))
        return splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    dense = matrix.toarray()
    for ridge in _RIDGES:
        np.fill_diagonal(dense, 1 + ridge)
        try:
            factors = cho_factor(dense, check_finite=False)
        except LinAlgError:
            continue
        return lambda excess: cho_solve(factors, excess, check_finite=False)
    raise FloatingPointError("the prices' equations are singular")
