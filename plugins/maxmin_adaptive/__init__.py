"""Max-min fairness by local steps: Wu and Chien's distributed algorithm.

`_solver` has the rule that each host and link applies, and simulates it in the paper's two models of time. `_live`
plays one round of it from the switches' counters, in which `_senders` finds what each flow wants. `_policy` offers
the simulation as `allocate` and the round as `step`. `_evidence` records the convergence, and has `maxmin`'s checker
judge the rates.
"""

from fairmeter.plugins.maxmin_adaptive._policy import AdaptiveMaxMin
from fairmeter.plugins.maxmin_adaptive._solver import TICK, asynchronous, synchronous

__all__ = ["TICK", "AdaptiveMaxMin", "asynchronous", "synchronous"]
