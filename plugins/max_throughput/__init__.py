"""The largest total rate on fixed paths: the baseline that shows what fairness costs.

`_policy` sets the minimums aside and states the rest as a linear program, which `_solver` solves with HiGHS.
`_evidence` holds its dual prices, and checks by complementary slackness that no larger total exists.
"""

from fairmeter.plugins.max_throughput._policy import MaxThroughput

__all__ = ["MaxThroughput"]
