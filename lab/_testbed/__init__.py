"""A running Mininet network, built by us or by the user: its wiring, and the shaping of its ports."""

from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint, Testbed, Wiring
from fairmeter.lab._testbed._user_hosts import require_no_router, require_routes
from fairmeter.lab._testbed._user_limits import has_our_shaper
from fairmeter.lab._testbed._user_network import Hint, Reading, fail_stated_links, read_network
from fairmeter.lab._testbed._user_shaping import Site
from fairmeter.lab._testbed._user_state import namespace_of
from fairmeter.lab._testbed._user_switches import (
    connect_switches,
    fit_switches,
    free_port,
    number_switches,
    require_started,
    run_unattached,
)
