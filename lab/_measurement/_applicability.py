"""Keeps a result from claiming figures that were measured well, but do not apply to the user's network or traffic.

A flood's delay and loss are those of its excess, so it is labelled. A scaled network keeps its packets' sizes and its
links' delays, so only the rates that meters and links decide can be scaled back up.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from itertools import pairwise

from fairmeter._errors import name_some
from fairmeter._model import Flow, Network
from fairmeter._result import FlowResult, Result
from fairmeter.lab._measurement._history import Phase

_HELD_SHARE = 0.98  # of a limit; TCP that gets this much was held by that limit, and not by its own control
_UNSCALED_FIELDS = (
    "delay_ms",
    "jitter_ms",
    "rtt_ms",
    "retransmits",
    "delay_series",
    "delay_p99_series",
    "jitter_series",
    "rtt_series",
    "retransmits_series",
)
_UNSCALED_TCP_FIELDS = ("loss", "loss_by", "loss_series")  # UDP's loss is a ratio of rates, which scales


def with_floods_labelled(result: Result, phases: Sequence[Phase], overdrive: float | None) -> Result:
    """Set each flow's `flood`: in a phase by what it sent then, and in the result if it ever flooded."""
    floods = {
        phase.start: {flow.name for flow in phase.scenario.flows if _is_flood(flow, overdrive)} for phase in phases
    }

    def labelled(flows: Sequence[FlowResult], names: Container[str]) -> tuple[FlowResult, ...]:
        return tuple(flow.model_copy(update={"flood": flow.name in names}) for flow in flows)

    steady = [phase.model_copy(update={"flows": labelled(phase.flows, floods[phase.start])}) for phase in result.phases]
    ever = {name for names in floods.values() for name in names}
    return result.model_copy(update={"flows": labelled(result.flows, ever), "phases": tuple(steady)})


def _is_flood(flow: Flow, overdrive: float | None) -> bool:
    """Tell whether we, and not the scenario, chose what a flow's sender offers."""
    return flow.protocol == "udp" and flow.offer is None and (flow.demand is None or overdrive is not None)


def as_far_as_it_scales(result: Result) -> Result:
    """Withhold a scaled run's times."""
    if result.scale == 1:
        return result
    note = "delay, jitter, settling times, and TCP's round trip and loss do not scale, so they are withheld"
    return _with_each_flow(result, _without_unscaled_figures).model_copy(
        update={
            "notes": (*result.notes, note),
            "events": tuple(event.model_copy(update={"settled_after": None}) for event in result.events),
        }
    )


def _with_each_flow(result: Result, change: Callable[[FlowResult], FlowResult]) -> Result:
    phases = tuple(phase.model_copy(update={"flows": tuple(map(change, phase.flows))}) for phase in result.phases)
    return result.model_copy(update={"flows": tuple(map(change, result.flows)), "phases": phases})


def _without_unscaled_figures(flow: FlowResult) -> FlowResult:
    names = (*_UNSCALED_FIELDS, *_UNSCALED_TCP_FIELDS) if flow.protocol == "tcp" else _UNSCALED_FIELDS
    return flow.model_copy(update={name: FlowResult.model_fields[name].default for name in names})


def scaling_problems(
    flows: Sequence[FlowResult], phases: Sequence[Phase], impaired_hosts: Container[str]
) -> Iterator[str]:
    """Yield why a scaled run's rates may differ at full scale.

    `flows` are the figures of each steady window and the final ones. `impaired_hosts` are those whose own link has
    delay, jitter or loss.
    """
    cure = "run it with --scale 1"
    if transfers := [flow.name for flow in flows if flow.size_bytes]:
        yield f"{name_some(transfers, 'transfer')}: completion times do not scale, nor the rates between them; {cure}"

    impaired: dict[str, None] = {}
    unheld: dict[str, None] = {}
    for flow in flows:
        if flow.protocol != "tcp" or flow.size_bytes or flow.window is None:
            continue
        scenario = next(phase.scenario for phase in reversed(phases) if phase.start <= flow.window[0])
        demand = next((stated.demand for stated in scenario.flows if stated.name == flow.name), None)
        if flow.src in impaired_hosts or flow.dst in impaired_hosts or _crosses_impaired_link(flow, scenario.network):
            impaired[flow.name] = None
        elif not _is_held(flow, demand, scenario.network):
            unheld[flow.name] = None
    if impaired:
        yield f"{name_some(list(impaired))}: TCP's rate over links with delay or loss does not scale; {cure}"
    if unheld:
        yield f"{name_some(list(unheld))}: TCP's own control set the rate, which does not scale; {cure}"


def _hops(flow: FlowResult) -> set[tuple[str, str]]:
    return {hop for path in flow.paths for hop in pairwise(path.nodes)}


def _crosses_impaired_link(flow: FlowResult, network: Network) -> bool:
    hops = _hops(flow)
    return any(
        not hops.isdisjoint([(link.src, link.dst), (link.dst, link.src)])
        for link in network.links
        if link.delay or link.jitter or link.loss
    )


def _is_held(flow: FlowResult, demand: float | None, network: Network) -> bool:
    """Tell whether a TCP flow got all that its demand, its meter or one of its links allows."""
    if flow.measured_mbps is None:  # the result has that problem already
        return True
    limits = [host.capacity for host in network.hosts if host.name in (flow.src, flow.dst)]
    limits += [demand, flow.allocated_mbps if flow.ceiling_mbps is None else flow.ceiling_mbps]
    if len(flow.paths) == 1:
        hops = _hops(flow)
        limits += [network.line_rate(arc) for arc in range(network.switch_arcs) if network.ends(arc) in hops]
    return any(flow.measured_mbps >= _HELD_SHARE * limit for limit in limits if limit is not None)
