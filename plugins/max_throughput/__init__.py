"""The largest total rate on fixed paths: the baseline that shows what fairness costs."""

from fairmeter.plugins.max_throughput._policy import MaxThroughput

__all__ = ["MaxThroughput"]
