"""Traffic control: the shaping of links, and the `tc` process that applies it."""

from fairmeter.controller._queues._shaping import (
    FLOW_QUEUE,
    OTHER_QUEUE,
    SHORT_QUEUE,
    UNLIMITED,
    Impairment,
    Shaper,
    bytes_in,
    clear_command,
    htb_class,
    root_commands,
    uplink_commands,
)
from fairmeter.controller._queues._tc import QueueCount, Tc
