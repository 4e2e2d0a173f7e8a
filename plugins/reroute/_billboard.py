"""What every agent reads at the start of a round: the links' loads, and the costs that follow from them."""

from __future__ import annotations

import math

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.reroute._agents import Agents

_EXPONENT = 400.0  # at most, either way; keeps every cost finite and above zero


class Billboard:
    """The routing metric (Figure 2): an arc costs m^(utilization / μ) / capacity, up to one common factor.

    μ is `epsilon` times the congestion, or with `dyadic` the power of two below that.
    """

    def __init__(self, agents: Agents, loads: Floats, epsilon: float, *, dyadic: bool = False) -> None:
        limited, utilizations = agents.limited, agents.utilizations(loads)
        self.congestion = float(utilizations.max(initial=0.0))
        self.arcs = max(len(limited), 4)  # m; with fewer, log m would leave the costs all but flat
        self.mu = epsilon * (self.congestion or 1.0)
        if dyadic:
            self.mu = 2.0 ** math.floor(math.log2(self.mu))
        self._agents, self._steepness = agents, math.log(self.arcs) / self.mu
        self._exponents = exponents = (utilizations[limited] - self.congestion) * self._steepness
        self.costs: Floats = np.zeros(len(loads))
        self.costs[limited] = np.exp(np.maximum(exponents, -_EXPONENT)) / agents.capacities[limited]

    def potential(self, shifts: Floats) -> Floats:
        """The paper's Φ, of which the costs are the slopes, after each row of `shifts` is added to the loads."""
        limited = self._agents.limited
        exponents = self._exponents + shifts[:, limited] * (self._steepness / self._agents.capacities[limited])
        return np.asarray(np.exp(np.clip(exponents, -_EXPONENT, _EXPONENT)).sum(axis=1) / self._steepness)
