"""Max-min fairness by local steps (Wu and Chien's distributed algorithm): the policy, and its two simulations."""

from fairmeter.plugins.maxmin_adaptive._policy import AdaptiveMaxMin
from fairmeter.plugins.maxmin_adaptive._solver import TICK, asynchronous, synchronous

__all__ = ["TICK", "AdaptiveMaxMin", "asynchronous", "synchronous"]
