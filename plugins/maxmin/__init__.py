"""Weighted max-min fairness on fixed paths.

`_policy` builds the flows' paths, fixed splits included, and picks the solver. `_filling` is Wu and Chien's global
algorithm, which settles many links in a round. Minimums and groups make links depend on each other, so with them
`_event_filling` goes from one event to the next. Both name each flow's bottleneck. `_check` verifies the rates from
those alone, and `_evidence` reports and explains them.
"""

from fairmeter.plugins.maxmin._policy import MaxMin

__all__ = ["MaxMin"]
