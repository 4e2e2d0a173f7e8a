"""Scenario files and topologies."""

from fairmeter.topos._generators import barabasi_albert
from fairmeter.topos._scenarios import load_scenario, scenario_from_dict

__all__ = ["barabasi_albert", "load_scenario", "scenario_from_dict"]
