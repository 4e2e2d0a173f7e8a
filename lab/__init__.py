"""Experiments on real switches: Mininet, Open vSwitch and iperf3, in private namespaces."""

from fairmeter.lab._experiment import Experiment, Rates, run
from fairmeter.lab._settings import Settings

__all__ = ["Experiment", "Rates", "Settings", "run"]
