"""From an allocation to the wanted rules and meters, and to a safe order of changes. It does no I/O."""

from fairmeter.controller._rules._compile import IP_PROTOCOLS, Lane, compile_tables, kbps
from fairmeter.controller._rules._diff import Change, diff
from fairmeter.controller._rules._fabric import (
    FULL_FRAME,
    TCP_BURST,
    UDP_BURST,
    Attachment,
    Fabric,
    Port,
    Selector,
    lane_port,
    port_block,
)
from fairmeter.controller._rules._hold import entries_of, hold
from fairmeter.controller._rules._tables import (
    LABEL_PREFIX,
    METER_IDS,
    OWNER,
    OWNER_MASK,
    Meter,
    MeterKey,
    MeterUse,
    Rule,
    RuleKey,
    Tables,
    flow_id,
)
