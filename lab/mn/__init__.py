"""Enforcement on a Mininet network that someone else built."""

from fairmeter.lab.mn._enforcer import Enforcer, attach, attached, attached_networks
from fairmeter.lab.mn._installed import FlowMeters

__all__: list[str] = []
