"""Max-min fairness by local steps: Wu and Chien's distributed algorithm.

`_solver` has the rule that each host and link applies, and simulates it in the paper's two models of time. `_live`
plays one round of it from meters' counters. `_policy` offers the first as `allocate` and the second as `step`.
`_evidence` records the convergence, and has `maxmin`'s checker judge the rates.
"""

from fairmeter.plugins.maxmin_adaptive._policy import AdaptiveMaxMin
from fairmeter.plugins.maxmin_adaptive._solver import TICK, asynchronous, synchronous

__all__ = ["TICK", "AdaptiveMaxMin", "asynchronous", "synchronous"]
