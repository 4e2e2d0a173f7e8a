"""Builds OpenFlow 1.3 messages from our rules and meters, and reads counters, ports and errors from replies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fairmeter.controller._openflow._runtime import ofp, parser
from fairmeter.controller._rules._diff import Change
from fairmeter.controller._rules._fabric import PortState
from fairmeter.controller._rules._tables import HAND_BACK, METERED_BIT, METERED_REGISTER, OWNER_MASK, Meter, Rule
from fairmeter.controller._status import MeterCount

METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
ALL_METERS = (ofp.OFPM_ALL,)
_METER_COMMANDS = {"add": ofp.OFPMC_ADD, "modify": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}
_NX_IN_PORT = 0xFFF8  # resubmits a packet with its input port unchanged
_NX_OFFSET_SHIFT = 6  # `ofs_nbits` holds a field's offset, and below that its width less one


def encode(datapath: Any, change: Change) -> Any:
    """Build the meter-mod or flow-mod that makes a change."""
    entry = change.entry
    deleting = change.action == "delete"
    if isinstance(entry, Meter):
        bands = [] if deleting else [parser.OFPMeterBandDrop(entry.rate, entry.burst)]
        return parser.OFPMeterMod(datapath, _METER_COMMANDS[change.action], METER_FLAGS, entry.key[1], bands)
    return parser.OFPFlowMod(
        datapath,
        cookie=entry.cookie,
        cookie_mask=OWNER_MASK if deleting else 0,
        command=ofp.OFPFC_DELETE_STRICT if deleting else ofp.OFPFC_ADD,
        priority=entry.key.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**dict(entry.key.match)),
        instructions=[] if deleting else _instructions(entry),
    )


def _instructions(rule: Rule) -> list[Any]:
    if rule.output is None:
        return []
    actions = []
    if rule.label:
        actions.append(parser.OFPActionSetField(eth_src=rule.label))
    if rule.output == HAND_BACK:
        actions += hand_back_actions()
    else:
        actions.append(parser.OFPActionOutput(rule.output))
    apply_actions = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)
    if rule.meter is None:
        return [apply_actions]
    return [parser.OFPInstructionMeter(rule.meter), apply_actions]


def hand_back_actions() -> list[Any]:
    """Build the actions that mark a packet as metered, and resubmit it to table 0."""
    offset = METERED_BIT.bit_length() - 1
    mark = parser.NXActionRegLoad(ofs_nbits=offset << _NX_OFFSET_SHIFT, dst=METERED_REGISTER, value=1)
    return [mark, parser.NXActionResubmitTable(in_port=_NX_IN_PORT, table_id=0)]


def packet_outs(datapath: Any, frames: Sequence[tuple[int, bytes]]) -> list[Any]:
    """Build the messages that send each frame out of the port with that number."""
    return [
        parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, [parser.OFPActionOutput(port)], frame)
        for port, frame in frames
    ]


def meter_features_request(datapath: Any) -> Any:
    """Build a request for what meters the switch supports."""
    return parser.OFPMeterFeaturesStatsRequest(datapath)


def meter_stats_requests(datapath: Any, meter_ids: Sequence[int]) -> list[Any]:
    """Build a request for the counters of each of some meters."""
    return [parser.OFPMeterStatsRequest(datapath, meter_id=meter_id) for meter_id in meter_ids]


def port_stats_requests(datapath: Any) -> list[Any]:
    """Build a batch of one request, for the counters of all ports."""
    return [parser.OFPPortStatsRequest(datapath)]


def decode_count(stats: Any) -> MeterCount:
    """Read a meter's counters from its entry in a statistics reply."""
    return MeterCount(
        offered_bytes=stats.byte_in_count,
        dropped_bytes=sum(band.byte_band_count for band in stats.band_stats),
        dropped_packets=sum(band.packet_band_count for band in stats.band_stats),
    )


def port_states(datapath: Any) -> dict[int, PortState]:
    """Return the state of each of a switch's ports, by its number."""
    return {
        port.port_no: PortState(
            is_up=not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN),
            forwards=not port.config & (ofp.OFPPC_NO_FWD | ofp.OFPPC_NO_RECV),
        )
        for port in list(datapath.ports.values())
    }


def up_ports(datapath: Any) -> frozenset[int]:
    """Return the numbers of a switch's ports that are up. One that does not forward counts as down."""
    return frozenset(number for number, state in port_states(datapath).items() if state.is_usable)


def error_name(error: Any) -> str:
    """Name a switch's error as the specification does, such as `OFPMMFC_OUT_OF_METERS(10)`."""
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"extension error {error.exp_type}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code))
