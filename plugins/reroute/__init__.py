"""Least congestion by greedy, concurrent rerouting (Awerbuch and Khandekar)."""

from fairmeter.plugins.reroute._policy import Reroute

__all__ = ["Reroute"]
