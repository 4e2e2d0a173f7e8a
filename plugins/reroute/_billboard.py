"""What every agent reads at the start of a round: the links' loads, and the costs that follow from them."""

from __future__ import annotations

import math

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.reroute._agents import Agents

_LEAST_EXPONENT = -400.0  # keeps every cost above zero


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
        exponents = (utilizations[limited] - self.congestion) * (math.log(self.arcs) / self.mu)
        self.costs: Floats = np.zeros(len(loads))
        self.costs[limited] = np.exp(np.maximum(exponents, _LEAST_EXPONENT)) / agents.capacities[limited]
