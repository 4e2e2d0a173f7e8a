"""What a user describes: networks and flows, with their units and arrays."""

from fairmeter._model._arrays import Floats, Ints, frozen, offsets_of, ranges
from fairmeter._model._flow import Flow, FlowNames, Group, as_groups, congestion_fault, scaled_flow
from fairmeter._model._frames import HEADERS, on_the_wire, wire_bytes
from fairmeter._model._graphs import FlowLike, as_flows, network_from_graph
from fairmeter._model._network import Host, Link, Network, all_up, arc_names, links_down, paired
from fairmeter._model._units import (
    BYTES_PER_MBIT,
    MOST_SIZE,
    parse_loss,
    parse_number,
    parse_priority,
    parse_rate,
    parse_size,
    parse_time,
    scaled_rate,
    unit_kind,
)
