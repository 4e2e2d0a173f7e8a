"""A result as a table for the terminal."""

from __future__ import annotations

import numpy as np
from rich.text import Text

from fairmeter._result import Result
from fairmeter.report._allocation_table import aligned, format_rate


def rate_cell(rate: float | None) -> str:
    """A rate, or a dash if it is unknown."""
    return "-" if rate is None else format_rate(rate)


def result_table(result: Result) -> Text:
    """Allocated beside measured for each flow, then how far apart they are and whether to trust it."""
    flows = result.flows
    columns = {
        "flow": [flow.name for flow in flows],
        "allocated": [rate_cell(flow.allocated_mbps) for flow in flows],
        "measured": [rate_cell(flow.measured_mbps) for flow in flows],
        "error": ["-" if flow.error is None else f"{flow.error:+.2%}" for flow in flows],
        "offered": [rate_cell(flow.offered_mbps) for flow in flows],
        "goodput": [rate_cell(flow.goodput_mbps) for flow in flows],
    }
    numbers = list(columns)[1:]
    if any(flow.protocol == "tcp" for flow in flows):
        tcp = f"tcp, {result.settings['congestion']}, {result.settings['tcp']}"
        columns["traffic"] = [tcp if flow.protocol == "tcp" else "udp" for flow in flows]
    table = aligned(columns, right=numbers)
    total = sum(flow.measured_mbps or 0 for flow in flows)
    table.append(f"\n\n{result.policy}: {len(flows)} flow{'s' * (len(flows) != 1)} got {format_rate(total)} Mbit/s")
    if errors := [abs(flow.error) for flow in flows if flow.error is not None]:
        table.append(f"; the median error is {np.median(errors):.2%} and the worst {max(errors):.2%}")
    if result.window:
        table.append(
            f"\nMbit/s on the wire, at the receivers, from {result.window[0]:.1f} to {result.window[1]:.1f} s; "
            f"{100 * result.headroom:g}% headroom; {result.environment['datapath']} datapath"
        )
    if result.valid:
        return table.append("\nThe measurement is valid.", style="green")
    table.append("\nNOT VALID: do not use these figures.", style="bold red")
    return table.append("".join(f"\n  - {problem}" for problem in result.problems), style="red")
