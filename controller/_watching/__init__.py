"""Watches what others do to the switches."""

from fairmeter.controller._watching._drift_detector import DriftDetector
