"""Weighted max-min fairness on fixed paths (Wu and Chien's global algorithm)."""

from fairmeter.plugins.maxmin._policy import MaxMin

__all__ = ["MaxMin"]
