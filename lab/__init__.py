"""Experiments on real switches: Mininet, Open vSwitch and iperf3, in private namespaces."""

from fairmeter.lab._experiment import Experiment, Rates, run
from fairmeter.lab._settings import Settings
from fairmeter.lab.mn._enforcer import Enforcer, attach
from fairmeter.lab.mn._installed import FlowMeters

__all__ = ["Enforcer", "Experiment", "FlowMeters", "Rates", "Settings", "attach", "run"]
