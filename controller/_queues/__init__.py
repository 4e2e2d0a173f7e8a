"""Traffic control: the shaping of links, the flows' queues, and the `tc` process that applies both."""

from fairmeter.controller._queues._devices import Device, Survey, require_right
from fairmeter.controller._queues._queueing import Queueing
from fairmeter.controller._queues._shaping import (
    LANES,
    OTHER_QUEUE,
    SHORT_QUEUE,
    SIGNATURE,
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
from fairmeter.controller._rules import FLOW_QUEUE
