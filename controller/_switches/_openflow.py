"""Our rules and meters as OpenFlow 1.3 messages, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fairmeter.controller._rules import METER_IDS, OWNER, OWNER_MASK, Change, Meter, MeterKey, Rule, RuleKey
from fairmeter.controller._status import MeterCount
from fairmeter.controller._switches._runtime import ofp, parser

_METER_COMMANDS = {"add": ofp.OFPMC_ADD, "modify": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}


def encode(datapath: Any, change: Change) -> Any:
    """The message that makes a change."""
    entry = change.entry
    if isinstance(entry, Meter):
        bands = [] if change.action == "delete" else [parser.OFPMeterBandDrop(entry.rate, entry.burst)]
        flags = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
        return parser.OFPMeterMod(datapath, _METER_COMMANDS[change.action], flags, entry.key[1], bands)
    instructions = []
    if change.action != "delete" and entry.output is not None:
        if entry.meter is not None:
            instructions.append(parser.OFPInstructionMeter(entry.meter))
        actions = [parser.OFPActionSetField(eth_src=entry.label)] if entry.label else []
        actions.append(parser.OFPActionOutput(entry.output))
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


def state_requests(datapath: Any) -> list[Any]:
    """Requests for our rules, for all meters, and for what meters the switch supports."""
    return [
        parser.OFPFlowStatsRequest(datapath, table_id=0, cookie=OWNER, cookie_mask=OWNER_MASK),
        parser.OFPMeterConfigStatsRequest(datapath),
        parser.OFPMeterFeaturesStatsRequest(datapath),
    ]


def meter_requests(datapath: Any, meter: int | None = None) -> list[Any]:
    """A request for the counters of one meter, or of all."""
    return [parser.OFPMeterStatsRequest(datapath, meter_id=meter or ofp.OFPM_ALL)]


def port_requests(datapath: Any) -> list[Any]:
    """A request for the counters of all ports."""
    return [parser.OFPPortStatsRequest(datapath)]


def decode_state(dpid: int, bodies: Mapping[int, list[Any]]) -> tuple[dict[RuleKey, Rule], dict[MeterKey, Meter], bool]:
    """From the replies to `state_requests`: our rules, our meters, and whether the switch has meters at all."""
    rules = (_decode_rule(dpid, stats) for stats in bodies[0])
    meters = (_decode_meter(dpid, config) for config in bodies[1] if config.meter_id in METER_IDS)
    has_meters = any(features.max_meter for features in bodies[2])
    return {rule.key: rule for rule in rules}, {meter.key: meter for meter in meters}, has_meters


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


def _decode_rule(dpid: int, stats: Any) -> Rule:
    output = label = meter = None
    for instruction in stats.instructions:
        if isinstance(instruction, parser.OFPInstructionMeter):
            meter = instruction.meter_id
        for action in getattr(instruction, "actions", ()):
            if isinstance(action, parser.OFPActionOutput):
                output = action.port
            elif isinstance(action, parser.OFPActionSetField) and action.key == "eth_src":
                label = action.value
    key = RuleKey(dpid, stats.priority, tuple(sorted(stats.match.items())))
    return Rule(key, stats.cookie, output, label, meter)


def _decode_meter(dpid: int, config: Any) -> Meter:
    rate, burst = (config.bands[0].rate, config.bands[0].burst_size) if config.bands else (0, 0)
    return Meter((dpid, config.meter_id), rate, burst)


def error_name(error: Any) -> str:
    """A switch's error by its name in the specification, such as `OFPMMFC_OUT_OF_METERS(10)`."""
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"extension error {error.exp_type}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code))
