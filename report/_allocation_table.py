"""An allocation as a table for the terminal."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from rich.cells import cell_len

from fairmeter._blame import blaming
from fairmeter._problems import Allocation, path_nodes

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

    lines = list(_lines(columns, right))
    text = Text("\n".join(lines))
    text.stylize("bold", 0, len(lines[0]))
    return text


def _lines(columns: Mapping[str, Sequence[str]], right: Collection[str]) -> Iterator[str]:
    padded = []
    for number, (heading, cells) in enumerate(columns.items(), 1):
        column = [cell if cell.isprintable() else repr(cell) for cell in (heading, *cells)]
        if heading in right or number < len(columns):  # the last column's padding would only be stripped again
            lengths = [len(cell) if cell.isascii() else cell_len(cell) for cell in column]
            width = max(lengths)
            gaps = zip(column, (" " * (width - length) for length in lengths), strict=True)
            column = [gap + cell if heading in right else cell + gap for cell, gap in gaps]
        padded.append(column)
    return ("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def table_lines(allocation: Allocation, completions: Completions | None = None, *, bold: bool = False) -> Iterator[str]:
    """A line for each flow and one of totals. Columns that would say nothing are left out.

    With `bold`, the headings are in a terminal's codes for that.
    """
    flows = allocation.problem.flows
    with blaming(allocation.policy):
        details = allocation.evidence.table_details(allocation)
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
        columns["Mbit/s"] = list(map(format_rate, allocation.rates.tolist()))
    if completions:
        columns["size"] = [format_size(flow.size) if flow.size else "-" for flow in flows]
        columns["start"] = [f"{flow.start:.3f}" for flow in flows]
    if completions and allocation.metered:
        times = [completions.get(flow.name, math.nan) for flow in flows]
        columns["takes"] = [
            "for ever" if time is None else "-" if math.isnan(time) else format_rate(time) for time in times
        ]
    if isinstance(bottlenecks := details.get("bottlenecks"), Mapping):
        columns["bottleneck"] = [str(bottlenecks.get(flow.name, "-")) for flow in flows]
    if isinstance(causes := details.get("set_by"), Mapping):
        columns["set by"] = [str(causes.get(flow.name, "-")) for flow in flows]
    columns["path"] = list(_paths(allocation))

    tables = [_lines(columns, right=("weight", "demand", "priority", "minimum", "Mbit/s", "size", "start", "takes"))]
    if "group" in uses:
        tables.append(_groups(allocation))
    for lines in tables:
        yield f"\x1b[1m{next(lines)}\x1b[0m" if bold else next(lines)
        yield from lines
        yield ""
    yield _totals(allocation, completions)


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


def _groups(allocation: Allocation) -> Iterator[str]:
    groups = allocation.problem.used_groups
    columns = {
        "group": list(groups),
        "weight": [f"{group.weight:g}" for group in groups.values()],
        "limit": ["-" if group.limit is None else format_rate(group.limit) for group in groups.values()],
        "Mbit/s": [format_rate(total) for total in allocation.problem.group_totals(allocation.rates)],
    }
    return _lines(columns, right=("weight", "limit", "Mbit/s"))


def _paths(allocation: Allocation) -> Iterator[str]:
    """Each flow's paths, with their rates if it has several."""
    routes = map(" ".join, path_nodes(allocation.routing, allocation.problem.network.switches))
    paths = zip(routes, allocation.path_rates.tolist(), strict=True)
    for count in allocation.routing.counts.tolist():
        if count == 1:
            yield next(paths)[0]
        else:
            yield "; ".join(f"{route} ({format_rate(rate)})" for route, rate in islice(paths, count)) or "no route"
