"""A running Mininet network, built by us or by the user: its wiring, and the shaping of its ports."""

from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint, Testbed
from fairmeter.lab._testbed._user_network import Hint, read_network
from fairmeter.lab._testbed._user_shaping import Site
from fairmeter.lab._testbed._user_switches import connect_switches, fit_switches, free_port, require_started
