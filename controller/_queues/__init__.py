"""Traffic control: the shaping of links, the flows' queues, and the `tc` process that applies both."""

from fairmeter.controller._queues._manager import QdiscManager
from fairmeter.controller._queues._model import FLOW_QUEUE
from fairmeter.controller._queues._ports import Device, QdiscSnapshot, require_right
from fairmeter.controller._queues._shaping import (
    OTHER_QUEUE,
    SHORT_QUEUE,
    SIGNATURE,
    SUBFLOW_QDISC,
    UNLIMITED,
    USER_QUEUE,
    Impairment,
    Shaper,
    bytes_in,
    clear_command,
    htb_class,
    own_losses,
    root_commands,
    uplink_commands,
)
