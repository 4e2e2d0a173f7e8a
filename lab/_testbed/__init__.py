"""A running Mininet network, built by us or by the user: its wiring, and the shaping of its ports."""

from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint, Testbed, Wiring
