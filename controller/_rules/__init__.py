"""From an allocation to the wanted rules, meters and queues, and to a safe order of changes. It does no I/O."""

from fairmeter.controller._rules._acks import ack_loads, both_ways, set_aside
from fairmeter.controller._rules._best_effort import spanning_tree
from fairmeter.controller._rules._compile import Subflow, compile_tables
from fairmeter.controller._rules._compile_queues import Ports, QueuedFlow, compile_queues
from fairmeter.controller._rules._diff import Change, diff, entries_of, hold
from fairmeter.controller._rules._fabric import (
    FASTEST,
    FULL_FRAME,
    LOCAL,
    TCP_BURST,
    UDP_BURST,
    Attachment,
    Fabric,
    Forwarding,
    Port,
    Prefix,
    Selector,
    Vlan,
    is_within,
    kbps,
    port_block,
    subflow_port,
    vlan_warnings,
)
from fairmeter.controller._rules._lending import compile_lending
from fairmeter.controller._rules._matches import (
    ETHER_TYPES,
    ICMPV6,
    IP_PROTOCOLS,
    address_pairs,
    protocol_number,
    without,
)
from fairmeter.controller._rules._postponed import Postponed
from fairmeter.controller._rules._queues import (
    FLOW_QUEUE,
    QUEUE_NUMBERS,
    Filter,
    FilterKey,
    Queue,
    QueueChange,
    QueueKey,
    Queues,
    QueueUpdate,
    diff_queues,
)
from fairmeter.controller._rules._shadowing import ShadowingRules, differences
from fairmeter.controller._rules._tables import (
    ALTERED,
    HAND_BACK,
    LABEL_PREFIX,
    METER_IDS,
    METERED_BIT,
    METERED_REGISTER,
    OWNER,
    OWNER_MASK,
    Match,
    Meter,
    MeterKey,
    MeterUse,
    Rule,
    RuleKey,
    Tables,
    flow_id,
)
