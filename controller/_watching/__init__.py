"""Watches what others do to the switches."""

from fairmeter.controller._watching._lookout import Lookout
