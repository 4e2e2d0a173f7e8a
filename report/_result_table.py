"""One run's result as text for the terminal: its flows, phases or transfers, and then whether to trust it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

import numpy as np
from rich.text import Text

from fairmeter._errors import name_some
from fairmeter._phases import main_events, main_phases
from fairmeter._result import EventResult, FlowResult, Result
from fairmeter._summary import FEW_TRANSFERS, final_flows, group_totals, is_averaged, summarize, transfers_of
from fairmeter.report._metrics import (
    FlowColumn,
    control_delay_note,
    failure_lines,
    has_floors,
    qos_columns,
    sender_notes,
    transfer_columns,
)
from fairmeter.report._terminal import aligned, format_count, format_rate, format_size, printable, rate_cell

_QUANTILES = {"least": 0.0, "median": 0.5, "p95": 0.95, "p99": 0.99, "most": 1.0}
_WHOLE_RUN_FIELDS = ("delay_ms", "jitter_ms", "loss", "loss_by", "rtt_ms", "retransmits")
_FULL_OFFER = 0.999  # a sender that offers less than this share of its allocation is judged by its offer


def result_table(result: Result) -> Text:
    """Show allocated beside measured for each flow, then how far apart they are and whether the run is valid."""
    has_transfers = bool(transfers_of(result))
    steady_flows = [flow for phase in result.phases for flow in phase.flows]
    has_changed = bool(result.events) and is_averaged(result)
    is_live = bool(result.settings.get("live")) and is_averaged(result)
    if has_transfers:
        table = _transfers_with_context(result)
    elif has_changed:
        table = _timeline(result) + "\n" + _whole_run_table(final_flows(result), result)
        table.append(f"\n\n{result.policy}: {_describe_total(result)}")
        steady_flows = steady_flows or list(result.flows)
    elif is_live:
        steady_flows = list(result.flows)
        table = _converged_table(result) + "\n\n" + _whole_run_table(final_flows(result), result)
        table.append(f"\n\n{result.policy}: {_describe_total(result)}")
    elif result.phases:
        table = _timeline(result)
        table.append(f"\n{result.policy}: {format_count(len(result.phases), 'steady phase')}")
    else:
        steady_flows = list(result.flows)
        total = format_rate(sum(filter(None, (flow.measured_mbps for flow in steady_flows))))
        table = _flow_table(steady_flows, result)
        table.append(f"\n\n{result.policy}: {format_count(len(steady_flows), 'flow')} got {total} Mbit/s")

    errors = [abs(flow.error) for flow in steady_flows if flow.error is not None]
    if errors:
        is_beside_means = has_transfers or (has_changed and result.phases) or (is_live and not has_changed)
        table.append("; in steady phases" if is_beside_means else ";")
        table.append(f" the median error is {median(errors):.2%} and the worst {max(errors):.2%}")
    below_guarantee = [flow.name for flow in result.flows if flow.guarantee_met is False]
    if below_guarantee:
        table.append(f"\n{name_some(below_guarantee)} got less than the guarantee.", style="yellow")
    for line in failure_lines(result):
        table.append(f"\n{printable(line)}", style="yellow")
    for line in (*_demand_lines(result), *_group_lines(result), *_footnotes(result, steady_flows)):
        table.append(f"\n{line}")
    _append_verdict(table, result)
    return table


def _describe_total(result: Result) -> str:
    summary = summarize(result)
    flows = format_count(summary.flows, "flow")
    return f"{flows} got {rate_cell(summary.total_mbps)} Mbit/s on average over {result.duration_s:.1f} s"


def _demand_lines(result: Result) -> Iterator[str]:
    """Yield how much of a changing run's demand arrived, and how much of its traffic changed paths."""
    if not (result.events and is_averaged(result)):
        return
    summary = summarize(result)
    if summary.satisfied is not None:
        yield f"Over the whole run, {summary.satisfied:.1%} of the demand arrived."
    if summary.rerouted is not None:
        yield f"From one phase to the next, {summary.rerouted:.1%} of the traffic changed paths."


def _group_lines(result: Result) -> Iterator[str]:
    for group in group_totals(result):
        limit = "" if group.limit_mbps is None else f", with a limit of {format_rate(group.limit_mbps)}"
        rates = f"{rate_cell(group.measured_mbps)} against {rate_cell(group.allocated_mbps)} allocated"
        yield f"group {group.name}: {rates}{limit}"


def _footnotes(result: Result, steady_flows: Sequence[FlowResult]) -> Iterator[str]:
    """Yield what a reader needs in order to read these particular figures."""
    if has_floors(steady_flows):
        yield "A flow may borrow, so its error is what it lacks of its floor, or has above its ceiling."
    if any(map(_offers_less_than_allocated, steady_flows)):
        yield "Where a sender offers less than its allocation, the error is against its offer."
    if any(link.loss for link in result.links):
        yield "For UDP, the error allows for what the links lost of themselves."
    yield from sender_notes((*steady_flows, *result.flows))
    if transfers_of(result):
        yield "Times are seconds. A transfer's runs from its start, and includes the wait for its meter."
    if note := control_delay_note(result):
        yield note
    if result.window:
        start, end = result.window
        period = "" if result.phases or result.events else f", from {start:.1f} to {end:.1f} s"
        datapath = f"{result.environment['datapath']} datapath"
        if result.environment.get("guest"):
            datapath += " of a guest"
        if result.environment.get("clock") == "virtual":
            datapath += "; virtual time"
        yield f"Mbit/s on the wire, at the receivers{period}; {100 * result.headroom:g}% headroom; {datapath}"


def _offers_less_than_allocated(flow: FlowResult) -> bool:
    if flow.expected_mbps is None or flow.allocated_mbps is None:
        return False
    return flow.expected_mbps < _FULL_OFFER * flow.allocated_mbps


def _append_verdict(table: Text, result: Result) -> None:
    if result.scale != 1:
        table.append(f"\nAll rates are {result.scale:g} times the scenario's.", style="yellow")
    if result.partial:
        table.append("\nPARTIAL: the run was interrupted.", style="yellow")
    _append_checks(table, result)
    if result.valid:
        table.append("\nThe measurement is valid.", style="green")
    else:
        table.append("\nNOT VALID: do not use these figures.", style="bold red")
        table.append("".join(f"\n  - {problem}" for problem in result.problems), style="red")


def _append_checks(table: Text, result: Result) -> None:
    if result.checks is None:
        table.append(
            "\nThis result is older than the list of checks, and does not say which were made.", style="yellow"
        )
        return
    for status, style in (("passed", "dim"), ("failed", "red")):
        if names := [check.name for check in result.checks if check.status == status]:
            table.append(f"\nChecks {status}: {', '.join(names)}.", style=style)
    for check in result.checks:
        if check.status == "not made":
            first, *others = check.reasons or ("",)
            more = f", and {len(others)} more" if others else ""
            table.append(f"\nCheck not made: {check.name} ({first}{more}).", style="yellow")


def _flow_table(flows: Sequence[FlowResult], result: Result) -> Text:
    lends = has_floors(flows)
    allocated_heading = "floor" if lends else "allocated"
    numbers = {
        allocated_heading: [rate_cell(flow.allocated_mbps) for flow in flows],
        "measured": [rate_cell(flow.measured_mbps) for flow in flows],
        "error": ["-" if flow.error is None else f"{flow.error:+.2%}" for flow in flows],
        "offered": [rate_cell(flow.offered_mbps) for flow in flows],
        "goodput": [rate_cell(flow.goodput_mbps) for flow in flows],
    }
    if lends:
        numbers["borrowed"] = [rate_cell(flow.borrowed_mbps) for flow in flows]
    return _table_with_rates(flows, result, numbers)


def _table_with_rates(flows: Sequence[FlowResult], result: Result, rates: Mapping[str, list[str]]) -> Text:
    """Lay out some columns of `rates` with the flows' names, minimums, delay, loss and kind of traffic."""
    numbers = dict(rates)
    if any(flow.minimum_mbps for flow in flows):
        numbers["minimum"] = [rate_cell(flow.minimum_mbps) for flow in flows]
    for column in _terminal_qos_columns(flows):
        numbers[column.title] = list(map(column.text, flows))

    columns = {"flow": [flow.name for flow in flows], **numbers}
    if any(flow.protocol == "tcp" or flow.flood for flow in flows):
        columns["traffic"] = [_traffic_cell(flow, result) for flow in flows]
    return aligned(columns, right=numbers)


def _converged_table(result: Result) -> Text:
    """Show the steady rates of a live run that had no events. Its flows' delay and loss are the whole run's."""
    flows = [flow.model_copy(update=dict.fromkeys(_WHOLE_RUN_FIELDS)) for flow in result.flows]
    window = next((flow.window for flow in flows if flow.window), None)
    title = f"steady from {window[0]:.1f} to {window[1]:.1f} s\n" if window else ""
    return Text(title) + _flow_table(flows, result)


def _whole_run_table(flows: Sequence[FlowResult], result: Result) -> Text:
    """Show what some flows got over all the time for which each sent."""
    numbers = {
        "sent for s": [f"{flow.sending_s or 0:.1f}" for flow in flows],
        "floor" if has_floors(flows) else "allocated": [rate_cell(flow.mean_allocated_mbps) for flow in flows],
        "measured": [rate_cell(flow.mean_mbps) for flow in flows],
    }
    return Text(f"over the whole run of {result.duration_s:.1f} s\n") + _table_with_rates(flows, result, numbers)


def _terminal_qos_columns(flows: Sequence[FlowResult]) -> list[FlowColumn]:
    return [column for column in qos_columns(flows) if column.in_terminal]


def _traffic_cell(flow: FlowResult, result: Result) -> str:
    if flow.protocol != "tcp":
        return "udp flood" if flow.flood else "udp"
    settings = result.settings
    return f"tcp, {flow.congestion or settings['congestion']}, {settings['tcp']}, {settings['enforce']}"


def _event_line(event: EventResult) -> Text:
    figures = []
    if event.installed_after is not None:
        figures.append(f"installed in {event.installed_after:.3f} s")
    if event.outage is not None:
        figures.append(f"outage {event.outage:.3f} s")
    if event.settled_after is not None:
        figures.append(f"settled in {event.settled_after:.1f} s")
    line = f"at {event.at:.1f} s {event.text}"
    if figures:
        line += f": {', '.join(figures)}"
    return Text(line, style="bold")


def _timeline(result: Result) -> Text:
    """List the main events, with the figures of the steady phases around them."""
    events, phases = main_events(result), main_phases(result)
    entries = [(event.at, _event_line(event)) for event in events]
    if len(events) < len(result.events) or len(phases) < len(result.phases):
        counts = f"{len(events)} of {len(result.events)} events"
        if result.phases:
            counts += f" and {len(phases)} of {len(result.phases)} steady phases"
        entries.append((-1.0, Text(f"{counts} are listed; result.json has them all.\n")))
    for phase in phases:
        start, end = phase.window
        title = Text(f"steady from {start:.1f} to {end:.1f} s under {phase.policy}\n")
        entries.append((start, title + _flow_table(phase.flows, result) + "\n"))
    entries.sort(key=lambda entry: entry[0])
    return Text("\n").join(text for _, text in entries)


def _transfers_with_context(result: Result) -> Text:
    """Show the transfers after the timeline if they are few, or else after the other events, and the other flows."""
    has_timeline = bool(result.phases) and len(transfers_of(result)) <= FEW_TRANSFERS
    context = [_timeline(result)] if has_timeline else [_event_line(event) for event in main_events(result)]
    other_flows = [flow for flow in result.flows if not flow.size_bytes]
    if other_flows and is_averaged(result):
        context.append(_whole_run_table(other_flows, result))
    elif other_flows and not has_timeline:
        context.append(_flow_table(other_flows, result))
    text = Text("\n").join(context)
    text.rstrip()
    if context:
        text.append("\n\n")
    return text + _transfer_table(result)


def _transfer_table(result: Result) -> Text:
    """Show a row for each transfer or, if they are many, each figure's quantiles. Then say how many ended."""
    transfers = transfers_of(result)
    columns = [*transfer_columns(result), *_terminal_qos_columns(transfers)]
    if len(transfers) <= FEW_TRANSFERS:
        table = _transfer_rows(transfers, columns)
    else:
        table = _transfer_quantiles(transfers, columns)
    times = [flow.completion_s for flow in transfers if flow.completion_s is not None]
    line = f"{result.policy}: {len(times)} of {len(transfers)} transfers ended"
    if times:
        line += f", in {format_rate(sum(times) / len(times))} s on average"
    return table.append("\n\n").append(line, style="" if len(times) == len(transfers) else "yellow")


def _transfer_rows(transfers: Sequence[FlowResult], columns: Sequence[FlowColumn]) -> Text:
    def remark(flow: FlowResult) -> str:
        if flow.finished:
            return ""
        arrived = 0 if flow.arrived_bytes is None else flow.arrived_bytes
        return f"UNFINISHED at {format_size(arrived)}"

    numbers = {column.title: list(map(column.text, transfers)) for column in columns}
    cells = {"transfer": [flow.name for flow in transfers], **numbers}
    if any(flow.flood for flow in transfers):
        cells["traffic"] = [f"{flow.protocol} flood" if flow.flood else flow.protocol for flow in transfers]
    if not all(flow.finished for flow in transfers):
        cells[""] = list(map(remark, transfers))
    return aligned(cells, right=numbers)


def _transfer_quantiles(transfers: Sequence[FlowResult], columns: Sequence[FlowColumn]) -> Text:
    numbers = {}
    qos = qos_columns(transfers)
    for column in columns:
        if column.title == "start":
            continue
        counted = [flow for flow in transfers if not (flow.flood and column in qos)]
        values = [value for value in map(column.value, counted) if value is not None]
        if not values:
            continue
        quantiles = np.quantile(values, list(_QUANTILES.values()))
        numbers[column.title] = list(map(column.format, quantiles.tolist()))
    return aligned({"transfers": list(_QUANTILES), **numbers}, right=numbers)
