"""A run's transfers as a table for the terminal."""

from __future__ import annotations

import numpy as np
from rich.text import Text

from fairmeter._results import FEW_TRANSFERS, Result, transfers_of
from fairmeter.report._allocation_table import aligned, format_rate, format_size
from fairmeter.report._flow_columns import FELT, transfer_columns, with_figures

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
