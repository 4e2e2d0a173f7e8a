"""A result as a table for the terminal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from rich.text import Text

from fairmeter._errors import name_some
from fairmeter._results import FEW_TRANSFERS, EventResult, FlowResult, Result, group_totals, main_events, transfers_of
from fairmeter.report._allocation_table import aligned, format_rate, format_size
from fairmeter.report._metrics import FELT, OVERDRIVEN, is_overdriven, transfer_columns, with_figures


def rate_cell(rate: float | None) -> str:
    """A rate, or a dash if it is unknown."""
    return "-" if rate is None else format_rate(rate)


def _flow_table(flows: Sequence[FlowResult], result: Result) -> Text:
    columns = {
        "flow": [flow.name for flow in flows],
        "allocated": [rate_cell(flow.allocated_mbps) for flow in flows],
        "measured": [rate_cell(flow.measured_mbps) for flow in flows],
        "error": ["-" if flow.error is None else f"{flow.error:+.2%}" for flow in flows],
        "offered": [rate_cell(flow.offered_mbps) for flow in flows],
        "goodput": [rate_cell(flow.goodput_mbps) for flow in flows],
    }
    if any(flow.floor_mbps is not None for flow in flows):
        columns = {"floor" if title == "allocated" else title: cells for title, cells in columns.items()}
        columns["borrowed"] = [rate_cell(flow.borrowed_mbps) for flow in flows]
    if any(flow.minimum_mbps for flow in flows):
        columns["minimum"] = [rate_cell(flow.minimum_mbps) for flow in flows]
    columns |= {each.title: list(map(each.text, flows)) for each in with_figures(FELT, flows) if each.in_terminal}
    numbers = list(columns)[1:]
    if any(flow.protocol == "tcp" for flow in flows):
        held = f"{result.settings['tcp']}, {result.settings.get('enforce', 'meter')}"
        columns["traffic"] = [
            f"tcp, {flow.congestion or result.settings['congestion']}, {held}" if flow.protocol == "tcp" else "udp"
            for flow in flows
        ]
    return aligned(columns, right=numbers)


def _event_line(event: EventResult) -> str:
    figures = [
        f"{what} {seconds:.{digits}f} s"
        for what, seconds, digits in (
            ("installed in", event.installed_after, 3),
            ("outage", event.outage, 3),
            ("settled in", event.settled_after, 1),
        )
        if seconds is not None
    ]
    return f"at {event.at:.1f} s {event.text}{': ' * bool(figures)}{', '.join(figures)}"


def _timeline(result: Result) -> Text:
    """The events, with the figures of each steady phase between them."""
    parts = [(event.at, Text(_event_line(event), style="bold")) for event in result.events]
    for phase in result.phases:
        title = Text(f"steady from {phase.window[0]:.1f} to {phase.window[1]:.1f} s under {phase.policy}\n")
        parts.append((phase.window[0], title + _flow_table(phase.flows, result) + "\n"))
    return Text("\n").join(text for _, text in sorted(parts, key=lambda part: part[0]))


def _with_transfers(result: Result) -> Text:
    """The transfers, after the phases if they are few, or else after the other events and flows."""
    parts = [Text(_event_line(event), style="bold") for event in main_events(result)]
    if result.phases and len(transfers_of(result)) <= FEW_TRANSFERS:
        parts = [_timeline(result)]
    elif others := [flow for flow in result.flows if not flow.size_bytes]:
        parts.append(_flow_table(others, result))
    above = Text("\n").join(parts)
    above.rstrip()
    return above + "\n\n" * bool(parts) + transfer_table(result)


def result_table(result: Result) -> Text:
    """Allocated beside measured for each flow, then how far apart they are and whether to trust it."""
    if transfers_of(result):
        table, flows = _with_transfers(result), [flow for phase in result.phases for flow in phase.flows]
    elif result.phases:
        table = _timeline(result)
        flows = [flow for phase in result.phases for flow in phase.flows]
        table.append(f"\n{result.policy}: {len(result.phases)} steady phase{'s' * (len(result.phases) != 1)}")
    else:
        flows, table = list(result.flows), _flow_table(result.flows, result)
        total = format_rate(sum(flow.measured_mbps or 0 for flow in flows))
        table.append(f"\n\n{result.policy}: {len(flows)} flow{'s' * (len(flows) != 1)} got {total} Mbit/s")
    if errors := [abs(flow.error) for flow in flows if flow.error is not None]:
        table.append("; in steady phases" if transfers_of(result) else ";")
        table.append(f" the median error is {np.median(errors):.2%} and the worst {max(errors):.2%}")
    if broken := list(dict.fromkeys(flow.name for flow in flows if flow.guarantee_met is False)):
        table.append(f"\n{name_some(broken)} got less than the guarantee.", style="yellow")
    for group in group_totals(result):
        limit = "" if group.limit_mbps is None else f", with a limit of {format_rate(group.limit_mbps)}"
        rates = f"{rate_cell(group.measured_mbps)} against {rate_cell(group.allocated_mbps)} allocated"
        table.append(f"\ngroup {group.name}: {rates}{limit}")
    if any(flow.floor_mbps is not None for flow in flows):
        table.append("\nA flow may borrow, so its error is what it lacks of its floor, or has above its ceiling.")
    if any(
        flow.expected_mbps is not None and flow.expected_mbps < 0.999 * (flow.allocated_mbps or 0) for flow in flows
    ):
        table.append("\nWhere a sender offers less than its allocation, the error is against its offer.")
    if any(link.loss for link in result.links):
        table.append("\nFor UDP, the error allows for what the links lost of themselves.")
    if any(map(is_overdriven, (*flows, *result.flows))):
        table.append(f"\n{OVERDRIVEN}")
    if transfers_of(result):
        table.append("\nTimes are seconds. A transfer's runs from its start, and includes the wait for its meter.")
    if result.window:
        period = "" if result.phases else f", from {result.window[0]:.1f} to {result.window[1]:.1f} s"
        table.append(
            f"\nMbit/s on the wire, at the receivers{period}; "
            f"{100 * result.headroom:g}% headroom; {result.environment['datapath']} datapath"
            f"{' of a guest' if result.environment.get('guest') else ''}"
        )
    if result.scale != 1:
        table.append(f"\nAll rates are {result.scale:g} times the scenario's.", style="yellow")
    if result.partial:
        table.append("\nPARTIAL: the run was interrupted.", style="yellow")
    if result.valid:
        return table.append("\nThe measurement is valid.", style="green")
    table.append("\nNOT VALID: do not use these figures.", style="bold red")
    return table.append("".join(f"\n  - {problem}" for problem in result.problems), style="red")


_SHARES = {"least": 0.0, "median": 0.5, "p95": 0.95, "p99": 0.99, "most": 1.0}


def transfer_table(result: Result) -> Text:
    """A row for each transfer or, if they are many, each figure's quantiles; then how many ended."""
    transfers = transfers_of(result)
    columns = [*transfer_columns(result), *(each for each in with_figures(FELT, transfers) if each.in_terminal)]
    if len(transfers) <= FEW_TRANSFERS:
        numbers = {column.title: [column.text(flow) for flow in transfers] for column in columns}
        cells = {"transfer": [flow.name for flow in transfers], **numbers}
        if not all(flow.finished for flow in transfers):
            cells[""] = ["" if f.finished else f"UNFINISHED at {format_size(f.arrived_bytes or 0)}" for f in transfers]
    else:
        numbers = {}
        for column in (column for column in columns if column.title != "start"):
            values = [value for flow in transfers if (value := column.value(flow)) is not None]
            numbers[column.title] = list(map(column.write, np.quantile(values, list(_SHARES.values())).tolist()))
        cells = {"transfers": list(_SHARES), **numbers}
    times = [flow.completion_s for flow in transfers if flow.completion_s is not None]
    mean = f", in {format_rate(sum(times) / len(times))} s on average" if times else ""
    table = aligned(cells, right=numbers).append("\n\n")
    ended = f"{result.policy}: {len(times)} of {len(transfers)} transfers ended{mean}"
    return table.append(ended, style="" if len(times) == len(transfers) else "yellow")
