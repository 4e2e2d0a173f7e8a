"""OpenFlow: talks to the switches through Ryu or os-ken, which importing this loads."""

# First, since Ryu patches what the others import.
from fairmeter.controller._switches._runtime import (
    App,
    dial,
    handler,
    hub,
    listen,
    ofp,
    ofp_event,
    served,
    start_app,
    take_over,
    threading,
)

# isort: split
from fairmeter.controller._switches._channel import Channel
from fairmeter.controller._switches._installer import Installer, Refusal
from fairmeter.controller._switches._messages import live_ports
