"""Pure functions from an allocation to the wanted rules and meters, and to a safe order of changes.

Nothing here does I/O or knows the OpenFlow framework, so every state of an update can be checked on a model.

- `_fabric` and `_tables` are the values: the wiring, and what the switches hold.
- `_compile` makes the wanted tables, with `_matches` for the flows and `_best_effort` for all other traffic. It always
  compiles every flow; what is costly is cached by value.
- `_diff` orders the changes from the installed tables to the wanted ones.
- `_shadowing` finds the foreign rules that take a flow's packets.
- `_acks` and `_ceilings` work out what ACKs need and what a flow may borrow.
- `_packet_words` derives from a rule the filter of its queue. The queues themselves are in `controller._queues`.
"""

from fairmeter.controller._rules._acks import ack_loads, both_ways, set_aside
from fairmeter.controller._rules._best_effort import spanning_tree
from fairmeter.controller._rules._compile import BYTES_PER_KBIT, Subflow, compile_tables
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
    QueueKey,
    Selector,
    Vlan,
    is_down,
    is_within,
    kbps,
    port_block,
    subflow_port,
    vlan_warnings,
)
from fairmeter.controller._rules._matches import (
    ETHER_TYPES,
    IP_PROTOCOLS,
    address_pairs,
    protocol_number,
    without,
)
from fairmeter.controller._rules._postponed import Postponed
from fairmeter.controller._rules._shadowing import ShadowingRules
from fairmeter.controller._rules._tables import (
    ALTERED,
    CACHE_SIZE,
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
