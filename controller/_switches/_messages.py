"""Our rules and meters as OpenFlow 1.3 messages, and the switches' counters and errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fairmeter.controller._rules import HAND_BACK, METERED_BIT, METERED_REGISTER, OWNER_MASK, Change, Meter
from fairmeter.controller._status import MeterCount
from fairmeter.controller._switches._runtime import ofp, parser

METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
ALL_METERS = (ofp.OFPM_ALL,)
_ITS_OWN_PORT = 0xFFF8
_METER_COMMANDS = {"add": ofp.OFPMC_ADD, "modify": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}


def encode(datapath: Any, change: Change) -> Any:
    """The message that makes a change."""
    entry = change.entry
    if isinstance(entry, Meter):
        bands = [] if change.action == "delete" else [parser.OFPMeterBandDrop(entry.rate, entry.burst)]
        return parser.OFPMeterMod(datapath, _METER_COMMANDS[change.action], METER_FLAGS, entry.key[1], bands)
    instructions = []
    if change.action != "delete" and entry.output is not None:
        if entry.meter is not None:
            instructions.append(parser.OFPInstructionMeter(entry.meter))
        actions = [parser.OFPActionSetField(eth_src=entry.label)] if entry.label else []
        actions += hand_back() if entry.output == HAND_BACK else [parser.OFPActionOutput(entry.output)]
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    return parser.OFPFlowMod(
        datapath,
        cookie=entry.cookie,
        cookie_mask=OWNER_MASK if change.action == "delete" else 0,
        command=ofp.OFPFC_DELETE_STRICT if change.action == "delete" else ofp.OFPFC_ADD,
        priority=entry.key.priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(**dict(entry.key.match)),
        instructions=instructions,
    )


def hand_back() -> list[Any]:
    """The actions that mark a packet and have the switch look it up again."""
    field, bit = METERED_REGISTER, METERED_BIT
    mark = parser.NXActionRegLoad(ofs_nbits=(bit.bit_length() - 1) << 6, dst=field, value=1)
    return [mark, parser.NXActionResubmitTable(in_port=_ITS_OWN_PORT, table_id=0)]


def frame_out(datapath: Any, port: int, frame: bytes) -> Any:
    """The message that sends a frame out of a port."""
    return parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, [parser.OFPActionOutput(port)], frame)


def feature_requests(datapath: Any) -> list[Any]:
    """A request for what meters the switch supports."""
    return [parser.OFPMeterFeaturesStatsRequest(datapath)]


def meter_requests(datapath: Any, meters: Sequence[int]) -> list[Any]:
    """A request for the counters of each of some meters."""
    return [parser.OFPMeterStatsRequest(datapath, meter_id=meter) for meter in meters]


def port_requests(datapath: Any) -> list[Any]:
    """A request for the counters of all ports."""
    return [parser.OFPPortStatsRequest(datapath)]


def decode_count(stats: Any) -> MeterCount:
    """A meter's counters from its entry in a statistics reply."""
    return MeterCount(
        stats.byte_in_count,
        sum(band.byte_band_count for band in stats.band_stats),
        sum(band.packet_band_count for band in stats.band_stats),
    )


def live_ports(datapath: Any) -> frozenset[int]:
    """The numbers of a switch's ports that are up."""
    return frozenset(
        port.port_no
        for port in list(datapath.ports.values())
        if not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
    )


def error_name(error: Any) -> str:
    """A switch's error by its name in the specification, such as `OFPMMFC_OUT_OF_METERS(10)`."""
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"extension error {error.exp_type}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code))
