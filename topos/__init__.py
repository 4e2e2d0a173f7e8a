"""Scenario files and topologies."""

from fairmeter.topos._barabasi import barabasi_albert
from fairmeter.topos._load import load_scenario, scenario_from_dict

__all__ = ["barabasi_albert", "load_scenario", "scenario_from_dict"]
