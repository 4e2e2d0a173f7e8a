"""A result in a few figures."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import Literal, NamedTuple

from fairmeter._model import arc_names
from fairmeter._result import FlowResult, LinkResult, PathResult, PhaseFigures, Result

FEW_TRANSFERS = 12  # up to so many are listed one by one

Coverage = Literal["run", "last phase", "all flows at once"]
_COVERAGE_NOTES = {
    "last phase": "the figures are those of the last steady phase alone, as fairmeter 0.1.0 measured them",
    "all flows at once": "rates are for all flows at once, whatever the timeline, as fairmeter 0.1.0 computed them",
}
_BESIDE_TRANSFERS_NOTE = (
    "the total is a mean over the run, but the figures of links and of flows without a size are those of their last "
    "steady phase, as fairmeter 0.1.0 measured them"
)
_FLOWS_ONLY_NOTE = "a link's load is the flows' part alone, as fairmeter 0.1.0 measured it"
_EVENT_SLACK = 1e-3  # seconds; a phase's start is rounded


@dataclass(frozen=True)
class Summary:
    """How much a policy delivers, how evenly and how exactly. A figure that is unknown is None.

    - `basis`: where every figure comes from.
    - `covers`: the time that the figures are about. It is the `run`, but for some results of version 0.1.0.
    - `flows`: how many flows sent in that time.
    - `total_mbps`: what they got together, on average over it.
    - `unmeasured`: the flows without a measurement. If there are any, no figure about flows is given, since a missing
      one may be the worst.
    - `worst_flow`, `jain`: by each flow's mean while it was sending, whatever the weights and demands.
    - `busiest_load`: that link's mean load, as a share of its capacity.
    - `median_error`, `worst_error`: over every phase, as absolute shares of what should have arrived.
    - `median_delay_ms`, `p99_delay_ms`, `mean_loss`: the median flow's, the highest of any flow, and the flows' mean.
      They leave out floods, and are not given if another flow's figure is withheld, since that may be the worst.
    - `satisfied`: delivered over demanded, for the flows that have a demand, over the whole run.
    - `demand_utilization`: the utilisation before throttling, which is the busiest link's load over its capacity had
      every flow sent its demand on its paths. It is the mean over time, and `peak_demand_utilization` the highest.
    - `rerouted`: the share of the traffic that changed paths from one phase to the next, over all such changes.

    Completion times and slowdowns are given only if no transfer is `unfinished`.
    """

    basis: Literal["measured", "allocated"]
    flows: int
    unmeasured: tuple[str, ...] = ()
    total_mbps: float | None = None
    worst_flow: str | None = None
    worst_mbps: float | None = None
    jain: float | None = None
    busiest_link: str | None = None
    busiest_load: float | None = None
    median_error: float | None = None
    worst_error: float | None = None
    median_delay_ms: float | None = None
    p99_delay_ms: float | None = None
    mean_loss: float | None = None
    transfers: int = 0
    unfinished: int = 0
    mean_completion_s: float | None = None
    p99_completion_s: float | None = None
    mean_slowdown: float | None = None
    p99_slowdown: float | None = None
    satisfied: float | None = None
    demand_utilization: float | None = None
    peak_demand_utilization: float | None = None
    rerouted: float | None = None
    covers: Coverage = "run"


def summarize(result: Result) -> Summary:
    """Summarize what was measured or, for a result without traffic, what was allocated."""
    flows = final_flows(result)
    rates = {}
    for flow in flows:
        rate = flow_rate(result, flow)
        if rate is not None:
            rates[flow.name] = rate
    unmeasured = tuple(flow.name for flow in flows if result.traffic and flow.name not in rates)
    summary = Summary("measured" if result.traffic else "allocated", len(flows), unmeasured, covers=coverage(result))
    if not unmeasured:
        summary = _with_delays(summary, flows)
    summary = _with_transfers(summary, result)
    if result.timeline:
        summary = _with_timeline(summary, result.timeline)

    # Only rates over a common period can be added up.
    if is_averaged(result):
        concurrent_rates = [_spread_over_run(result, flow, flow.mean_mbps) for flow in flows]
    elif _ran_transfers(result):
        concurrent_rates = [_mean_over_run(result, flow, flow.series) for flow in flows]
    else:
        concurrent_rates = [rate_of(result, flow) for flow in flows]
    access_loads = {} if is_averaged(result) else _access_loads(result, flows, concurrent_rates)
    summary = _with_busiest_link(summary, result, access_loads)
    if not rates or len(rates) < len(flows):
        return summary
    worst = min(rates, key=rates.__getitem__)
    errors = _enforcement_errors(result, flows)
    return replace(
        summary,
        total_mbps=math.fsum(filter(None, concurrent_rates)),
        worst_flow=worst,
        worst_mbps=rates[worst],
        jain=jain_index(list(rates.values())),
        median_error=median(errors) if errors else None,
        worst_error=max(errors, default=None),
    )


def is_averaged(result: Result) -> bool:
    """Tell whether a result has means over the whole run. A lone allocation has none, nor a result of version 0.1.0."""
    return result.duration_s is not None


def coverage(result: Result) -> Coverage:
    """Return the time that a result's summary is about."""
    if is_averaged(result):
        return "run"
    if result.traffic:
        has_steady_flows = any(phase.flows for phase in result.phases) and not all(map(_is_transfer, result.flows))
        return "last phase" if has_steady_flows else "run"
    flows = result.scenario.get("flows", ())
    changes = result.scenario.get("events") or any(flow.get(key) for flow in flows for key in ("start", "stop", "size"))
    has_rates = any(flow.allocated_mbps is not None for flow in result.flows)
    return "all flows at once" if changes and has_rates else "run"


def coverage_notes(result: Result) -> list[str]:
    """Say in what a result's figures differ from means over the whole run, of all that the links carried."""
    notes = [_COVERAGE_NOTES[covers]] if (covers := coverage(result)) != "run" else []
    if covers == "last phase" and _ran_transfers(result):
        notes = [_BESIDE_TRANSFERS_NOTE]
    if result.traffic and not is_averaged(result):
        notes.append(_FLOWS_ONLY_NOTE)
    return notes


def count_coverage_notes(notes_by_cell: Sequence[Sequence[str]]) -> list[str]:
    """Return each of the `coverage_notes` of a sweep's cells, with how many it holds for."""
    counts = Counter(note for notes in notes_by_cell for note in notes)
    return [f"in {count} of {len(notes_by_cell)} cells, {note}" for note, count in counts.items()]


def _is_transfer(flow: FlowResult) -> bool:
    return bool(flow.size_bytes)


def flow_rate(result: Result, flow: FlowResult) -> float | None:
    """Return the rate by which a flow counts in a summary: its mean while it was sending, if the result has that."""
    return flow.mean_mbps if is_averaged(result) else rate_of(result, flow)


def _spread_over_run(result: Result, flow: FlowResult, mean: float | None) -> float | None:
    """Turn a flow's `mean` while it was sending into its mean over all of the run."""
    if mean is None or flow.sending_s is None or not result.duration_s:
        return None
    return mean * flow.sending_s / result.duration_s


def _with_timeline(summary: Summary, phases: PhaseFigures) -> Summary:
    seconds = [end - start for start, end in zip(phases.start, phases.end, strict=True)]

    def integral(values: Sequence[float | None]) -> float:
        return math.fsum(value * length for value, length in zip(values, seconds, strict=True) if value)

    demanded = integral(phases.demanded_mbps)
    if demanded and None not in phases.satisfied_mbps:
        summary = replace(summary, satisfied=integral(phases.satisfied_mbps) / demanded)
    utilizations = [
        value for value, wanted in zip(phases.demand_utilization, phases.demanded_mbps, strict=True) if wanted
    ]
    if utilizations and None not in utilizations:
        mean = integral(phases.demand_utilization) / math.fsum(seconds)
        summary = replace(
            summary, demand_utilization=mean, peak_demand_utilization=max(value or 0.0 for value in utilizations)
        )
    continued = math.fsum(filter(None, phases.continued_mbps))
    if continued and None not in phases.total_mbps:
        summary = replace(summary, rerouted=math.fsum(filter(None, phases.rerouted_mbps)) / continued)
    return summary


def _with_busiest_link(summary: Summary, result: Result, access_loads: dict[str, float]) -> Summary:
    """Add the busiest link, unless the load of some link is unknown."""
    loads = {}
    links = (*result.links, *result.host_links)
    for name, link in zip(link_names(links), links, strict=True):
        if link.capacity_mbps:
            load = load_of(result, link)
            if load is None:
                return summary
            loads[name] = load
    loads |= access_loads
    if not loads:
        return summary
    busiest = max(loads, key=loads.__getitem__)
    return replace(summary, busiest_link=busiest, busiest_load=loads[busiest])


def _enforcement_errors(result: Result, flows: Sequence[FlowResult]) -> list[float]:
    """Return the absolute error of each steady flow in each phase, or none at all if one was not measured."""
    steady = [flow for phase in result.phases for flow in phase.flows]
    if not result.traffic:
        return []
    if not steady:
        steady = [flow for flow in flows if not flow.size_bytes]
    if any(flow.measured_mbps is None for flow in steady):
        return []
    return [abs(error) for error in map(enforcement_error, steady) if error is not None]


def _with_delays(summary: Summary, flows: Sequence[FlowResult]) -> Summary:
    counted = [flow for flow in flows if not flow.flood]
    delays = [flow.delay_ms for flow in counted if flow.delay_ms]
    losses = [flow.loss for flow in counted if flow.loss is not None]
    if any(flow.delay_ms is None and flow.loss_by and flow.loss_by.queue and flow.mean_mbps for flow in counted):
        delays = []  # a host held that flow back
    if any(flow.loss is None and flow.loss_series and flow.sending_s for flow in counted):
        losses = []  # that flow is TCP, and had no path for a time
    return replace(
        summary,
        median_delay_ms=median(delay.median for delay in delays) if delays else None,
        p99_delay_ms=max((delay.p99 for delay in delays), default=None),
        mean_loss=fmean(losses) if losses else None,
    )


def _with_transfers(summary: Summary, result: Result) -> Summary:
    transfers = transfers_of(result)
    times = sorted(filter(None, (completion_of(result, flow) for flow in transfers)))
    summary = replace(summary, transfers=len(transfers), unfinished=len(transfers) - len(times))
    if summary.unfinished or not times:  # the missing ones are the slowest
        return summary
    slowdowns = sorted(filter(None, (slowdown_of(result, flow) for flow in transfers)))
    return replace(
        summary,
        mean_completion_s=fmean(times),
        p99_completion_s=_p99(times),
        mean_slowdown=fmean(slowdowns) if slowdowns else None,
        p99_slowdown=_p99(slowdowns) if slowdowns else None,
    )


def _p99(ascending: Sequence[float]) -> float:
    """Return the 99th percentile, by nearest rank."""
    return ascending[math.ceil(0.99 * len(ascending)) - 1]


def _ran_transfers(result: Result) -> bool:
    return result.traffic and any(flow.size_bytes for flow in result.flows)


def _mean_over_run(result: Result, flow: FlowResult, series: Sequence[tuple[float, float | None]]) -> float | None:
    """Return the mean of one of a flow's series of rates, over all of a run."""
    rates = [rate for _, rate in series if rate is not None]
    if flow.measured_mbps is None or len(rates) < len(series) or not result.window:
        return None
    return math.fsum(rates) * float(result.settings["resolution"]) / result.window[1]


def transfers_of(result: Result) -> list[FlowResult]:
    """Return the flows that have a size."""
    return [flow for flow in result.flows if flow.size_bytes]


def completion_of(result: Result, flow: FlowResult) -> float | None:
    """Return a transfer's completion time: measured if there was traffic, and otherwise predicted."""
    return flow.completion_s if result.traffic else flow.predicted_completion_s


def slowdown_of(result: Result, flow: FlowResult) -> float | None:
    """Return a transfer's completion time over what it would take with its path to itself."""
    time = completion_of(result, flow)
    return time / flow.ideal_completion_s if time and flow.ideal_completion_s else None


def _access_loads(result: Result, flows: Sequence[FlowResult], rates: Sequence[float | None]) -> dict[str, float]:
    """Return the share of each limited host's link that the flows' rates take, in each direction."""
    hosts = {host["name"]: dict(host) for host in result.scenario.get("topology", {}).get("hosts", ())}
    for event in sorted(result.scenario.get("events", ()), key=lambda event: event["at"]):
        for name in hosts.keys() & event.get("link", ()):
            if result.window and event["at"] < result.window[0]:
                hosts[name]["capacity"] = event["capacity"]
    loads: dict[str, float] = defaultdict(float)
    for flow, rate in zip(flows, rates, strict=True):
        for end, arc_name in ((flow.src, "{name} → {switch}"), (flow.dst, "{switch} → {name}")):
            if rate and hosts.get(end, {}).get("capacity"):
                loads[arc_name.format_map(hosts[end])] += rate / hosts[end]["capacity"]
    return loads


class GroupTotal(NamedTuple):
    """What the flows of a group add up to. A rate is None if that of one of them is."""

    name: str
    flows: int
    allocated_mbps: float | None
    measured_mbps: float | None
    limit_mbps: float | None


def group_totals(result: Result) -> list[GroupTotal]:
    """Total each group over the time that the summary covers. A flow counts in a group for as long as it was in it."""

    def total(parts: list[tuple[float, float | None]]) -> float | None:
        known = [share * rate for share, rate in parts if rate is not None]
        return math.fsum(known) if len(known) == len(parts) else None

    allocated: dict[str, list[tuple[float, float | None]]] = defaultdict(list)
    measured: dict[str, list[tuple[float, float | None]]] = defaultdict(list)
    memberships = _memberships(result)
    for flow in final_flows(result):
        rates = _concurrent_rates(result, flow)
        for parts, field, rate in zip((allocated, measured), ("allocated_mbps", "measured_mbps"), rates, strict=True):
            for group, share in _group_shares(result, flow, field, memberships.get(flow.name, [])).items():
                parts[group].append((share, rate))
    groups = result.scenario.get("groups", {})
    return [
        GroupTotal(name, len(parts), total(parts), total(measured[name]), groups.get(name, {}).get("limit"))
        for name, parts in allocated.items()
    ]


def _concurrent_rates(result: Result, flow: FlowResult) -> tuple[float | None, float | None]:
    """Return a flow's allocated and measured rates over a time that is the same for all flows."""
    if is_averaged(result):
        measured = _spread_over_run(result, flow, flow.mean_mbps) if result.traffic else None
        return _spread_over_run(result, flow, flow.mean_allocated_mbps), measured
    if _ran_transfers(result):
        return _mean_over_run(result, flow, flow.allocated_series), _mean_over_run(result, flow, flow.series)
    return flow.allocated_mbps, flow.measured_mbps


def _memberships(result: Result) -> dict[str, list[tuple[float, str]]]:
    """Return each flow's groups, each after the time at which it joined. Being in no group is an empty name."""
    joined = {flow.get("name"): [(0.0, flow.get("group") or "")] for flow in result.scenario.get("flows", ())}
    if is_averaged(result):
        for event in sorted(result.scenario.get("events", ()), key=lambda event: event["at"]):
            if event.get("group") is not None and event.get("flow") in joined:
                joined[event["flow"]].append((event["at"], event["group"]))
    return joined


def _group_shares(
    result: Result, flow: FlowResult, field: str, joined: Sequence[tuple[float, str]]
) -> dict[str, float]:
    """Split a flow among the groups that it `joined`, by a `field` of its rates in the steady phases."""
    volumes: dict[str, float] = defaultdict(float)
    for phase in result.phases if len(joined) > 1 else ():
        group = [name for at, name in joined if at <= phase.start + _EVENT_SLACK][-1]
        for steady in phase.flows:
            if steady.name == flow.name:
                volumes[group] += (getattr(steady, field) or 0.0) * (phase.end - phase.start)
    whole = math.fsum(volumes.values())
    if not whole:
        return {group: 1.0 for _, group in joined[:1] if group}
    return {group: volume / whole for group, volume in volumes.items() if group}


def final_flows(result: Result) -> tuple[FlowResult, ...]:
    """Return the flows that a summary covers: all that have sent.

    In a result with no means they are those of the last phase that had any, or with transfers all.
    """
    if is_averaged(result):
        return tuple(flow for flow in result.flows if flow.sending_s)
    phases = () if _ran_transfers(result) else result.phases
    flows = next((phase.flows for phase in reversed(phases) if phase.flows), result.flows)
    return tuple(flow for flow in flows if not (result.traffic and _never_started(flow)))


def _never_started(flow: FlowResult) -> bool:
    return (flow.allocated_mbps, flow.offered_mbps, flow.measured_mbps) == (0, None, None)


def rate_of(result: Result, part: FlowResult | PathResult | LinkResult) -> float | None:
    """Return the measured rate if there was traffic, and the allocated one only if there was none."""
    return part.measured_mbps if result.traffic else part.allocated_mbps


def load_of(result: Result, link: LinkResult) -> float | None:
    """Return a link's rate as a share of its capacity. None if it is down, or the rate is unknown."""
    rate = rate_of(result, link)
    return None if rate is None or not link.capacity_mbps else rate / link.capacity_mbps


def enforcement_error(flow: FlowResult) -> float | None:
    """Return a flow's `error`, except that traffic which gets through an allocation of nothing counts as 100%."""
    return 1.0 if flow.allocated_mbps == 0 and flow.measured_mbps and not flow.ceiling_mbps else flow.error


def link_names(links: Iterable[LinkResult]) -> list[str]:
    """Name each link `a → b`, and `a → b #2` for a parallel one."""
    return arc_names((link.src, link.dst) for link in links)


def jain_index(rates: Sequence[float]) -> float | None:
    """Return (Σx)² / (n Σx²): 1 if all rates are equal, 1/n if one flow has everything, None if all are zero."""
    highest = max(rates, default=0)
    if not highest:
        return None
    shares = [rate / highest for rate in rates]
    return math.fsum(shares) ** 2 / (len(shares) * math.fsum(share * share for share in shares))
