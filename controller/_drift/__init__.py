"""Watches what others do to the switches."""

from fairmeter.controller._drift._detector import DriftDetector
