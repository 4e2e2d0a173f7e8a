"""An allocation as a table for the terminal."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from rich.cells import cell_len

from fairmeter._problems import Allocation, FlowRate

if TYPE_CHECKING:
    from rich.text import Text

Completions = Mapping[str, float | None]


def format_size(size: int) -> str:
    """Bytes, to three or four digits, with a decimal prefix."""
    power = min((len(str(size)) - 1) // 3, 4)
    return f"{size / 1000**power:.4g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def format_rate(rate: float) -> str:
    """A rate with three decimals, or as many more as three significant digits need."""
    decimals = 2 - math.floor(math.log10(rate)) if 0 < rate < 0.1 else 3
    return f"{rate:.{decimals}f}" if decimals <= 9 else f"{rate:.2e}"


def aligned(columns: Mapping[str, Sequence[str]], right: Collection[str] = ()) -> Text:
    """Columns under their headings. Print it with `soft_wrap=True`, and no cell is ever cut or folded."""
    from rich.text import Text  # slow to import, and `allocate` does without

    lines = _lines(columns, right)
    text = Text("\n".join(lines))
    text.stylize("bold", 0, len(lines[0]))
    return text


def _lines(columns: Mapping[str, Sequence[str]], right: Collection[str]) -> list[str]:
    padded = []
    for heading, cells in columns.items():
        column = [cell if cell.isprintable() else repr(cell) for cell in (heading, *cells)]
        width = max(map(cell_len, column))
        gaps = [(cell, " " * (width - cell_len(cell))) for cell in column]
        padded.append([gap + cell if heading in right else cell + gap for cell, gap in gaps])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def allocation_table(allocation: Allocation, completions: Completions | None = None, *, bold: bool = False) -> str:
    """A row for each flow and a line of totals. Columns that would say nothing are left out.

    With `bold`, the headings are in a terminal's codes for that.
    """
    shares = allocation.flows
    flows = [share.flow for share in shares]
    columns = {"flow": [flow.name for flow in flows]}
    if any(flow.name != f"{flow.src}→{flow.dst}" for flow in flows):
        columns["from"], columns["to"] = [flow.src for flow in flows], [flow.dst for flow in flows]
    if any(flow.weight != 1 for flow in flows):
        columns["weight"] = [f"{flow.weight:g}" for flow in flows]
    if any(flow.demand is not None for flow in flows):
        columns["demand"] = ["-" if flow.demand is None else format_rate(flow.demand) for flow in flows]
    uses = allocation.problem.uses
    if "group" in uses:
        columns["group"] = [flow.group or "-" for flow in flows]
    if "priority" in uses:
        columns["priority"] = [str(flow.priority) for flow in flows]
    if "minimum" in uses:
        columns["minimum"] = [format_rate(flow.minimum) if flow.minimum else "-" for flow in flows]
    if allocation.metered:
        columns["Mbit/s"] = [format_rate(share.rate) for share in shares]
    if completions:
        columns["size"] = [format_size(flow.size) if flow.size else "-" for flow in flows]
        columns["start"] = [f"{flow.start:.3f}" for flow in flows]
    if completions and allocation.metered:
        times = [completions.get(flow.name, math.nan) for flow in flows]
        columns["takes"] = [
            "for ever" if time is None else "-" if math.isnan(time) else format_rate(time) for time in times
        ]
    if isinstance(bottlenecks := allocation.details.get("bottlenecks"), Mapping):
        columns["bottleneck"] = [str(bottlenecks.get(flow.name, "-")) for flow in flows]
    if isinstance(causes := allocation.details.get("set_by"), Mapping):
        columns["set by"] = [str(causes.get(flow.name, "-")) for flow in flows]
    columns["path"] = [_paths(share) for share in shares]

    tables = [_lines(columns, right=("weight", "demand", "priority", "minimum", "Mbit/s", "size", "start", "takes"))]
    if "group" in uses:
        tables.append(_groups(allocation))
    if bold:
        for lines in tables:
            lines[0] = f"\x1b[1m{lines[0]}\x1b[0m"
    return "\n\n".join([*map("\n".join, tables), _totals(allocation, completions)])


def _totals(allocation: Allocation, completions: Completions | None) -> str:
    count = len(allocation.problem.flows)
    text = f"{allocation.policy}: {count} flow{'s' * (count != 1)}, "
    if allocation.problem.ecmp:
        text += "split by ECMP, "
    if not allocation.metered:
        return f"{text}routed but not limited"
    total = format_rate(float(allocation.rates.sum()))
    text += f"{total} Mbit/s in all; the busiest link is {allocation.max_utilization:.1%} full"
    if completions:
        ended = [time for time in completions.values() if time is not None]
        mean = f", in {format_rate(sum(ended) / len(ended))} s on average" if ended else ""
        text += (
            f"\n{len(ended)} of {len(completions)} transfers end{mean}. Their times allow for every start and end; "
            "the rates are for all flows at once."
        )
    return text


def _groups(allocation: Allocation) -> list[str]:
    groups = allocation.problem.used_groups
    columns = {
        "group": list(groups),
        "weight": [f"{group.weight:g}" for group in groups.values()],
        "limit": ["-" if group.limit is None else format_rate(group.limit) for group in groups.values()],
        "Mbit/s": [format_rate(total) for total in allocation.problem.group_totals(allocation.rates)],
    }
    return _lines(columns, right=("weight", "limit", "Mbit/s"))


def _paths(share: FlowRate) -> str:
    if len(share.paths) == 1:
        return " ".join(share.paths[0].nodes)
    return "; ".join(f"{' '.join(path.nodes)} ({format_rate(path.rate)})" for path in share.paths) or "no route"
