"""A Mininet network that the user built: reading it, and preparing its switches, hosts and links."""

from fairmeter.lab.mn._network._attached import AttachedNetwork
from fairmeter.lab.mn._network._hosts import prime_arp, require_no_router, require_routes
from fairmeter.lab.mn._network._network import Hint, Reading, fail_stated_links, read_network
from fairmeter.lab.mn._network._queues import give_back, note_change
from fairmeter.lab.mn._network._switches import (
    BorrowedSwitches,
    connect_switches,
    fit_switches,
    free_port,
    leave_as_bridges,
    number_switches,
    require_started,
    run_unattached,
)
