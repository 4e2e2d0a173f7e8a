"""A running Mininet network, built by us or by the user: its wiring, and the shaping of its ports."""

from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint, Testbed, Wiring
from fairmeter.lab._testbed._user_hosts import greet, require_no_router, require_routes
from fairmeter.lab._testbed._user_network import Hint, Reading, fail_stated_links, read_network
from fairmeter.lab._testbed._user_queues import give_back, note_change
from fairmeter.lab._testbed._user_shaping import Site
from fairmeter.lab._testbed._user_switches import (
    BorrowedSwitches,
    connect_switches,
    fit_switches,
    free_port,
    leave_as_bridges,
    number_switches,
    require_started,
    run_unattached,
)
