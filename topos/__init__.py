"""Scenario files and topologies."""

from fairmeter.topos._load import load_scenario, scenario_from_dict

__all__ = ["load_scenario", "scenario_from_dict"]
