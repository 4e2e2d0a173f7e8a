"""Watches packets at the switches' ports: to time each one through the network, and to capture some."""

from fairmeter.lab._taps._capture import CAPTURE_FOLDER, Capture, Spot, save_captures, spots_of
from fairmeter.lab._taps._pcap import Capturer
from fairmeter.lab._taps._transit import Packets, TransitTap
