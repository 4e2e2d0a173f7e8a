"""All that the lab and the commands use of the controller, apart from `_queues`. It does not load Ryu."""

from fairmeter.controller._intent import DEFAULT_HEADROOM, Intent, Shaping
from fairmeter.controller._planner import allocation_for
from fairmeter.controller._remote_engine import RemoteController, require_runtime
from fairmeter.controller._rules import (
    FULL_FRAME,
    LOCAL,
    TCP_BURST,
    UDP_BURST,
    Attachment,
    Fabric,
    Forwarding,
    Port,
    Selector,
    Subflow,
    kbps,
    port_block,
    subflow_port,
)
from fairmeter.controller._status import MeterCount, Status
from fairmeter.controller._supervisor import Supervisor
