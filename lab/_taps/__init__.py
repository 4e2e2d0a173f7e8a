"""Watches packets at the switches' ports: to time each one through the network, and to capture some."""

from fairmeter.lab._taps._capture import CAPTURE_FOLDER, Capture, CapturePoint, Capturer, capture_points, save_captures
from fairmeter.lab._taps._transit import Packets, TransitTap
