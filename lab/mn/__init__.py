"""Enforcement on a Mininet network that someone else built."""

from fairmeter.lab.mn._enforcer import Enforcer as Enforcer
from fairmeter.lab.mn._enforcer import attach as attach
from fairmeter.lab.mn._installed import FlowMeters as FlowMeters

__all__: list[str] = []
