"""Makes transfers that arrive at random, with sizes from a distribution."""

from fairmeter.topos._workloads._arrivals import workload_flows

__all__ = ["workload_flows"]
