"""An allocation as a table for the terminal."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from json.encoder import encode_basestring_ascii
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from fairmeter._blame import blaming
from fairmeter._errors import AllocationError
from fairmeter._problems import Allocation, Evidence, flow_columns, outline, path_nodes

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


_FAULTS_SHOWN = 20


@dataclass(frozen=True)
class Explanation:
    """A reason for each flow, by name, and what the checker found. `faults` is None if there is no checker."""

    reasons: Mapping[str, str]
    faults: list[str] | None

    @classmethod
    def of(cls, allocation: Allocation) -> Explanation:
        """Ask the evidence for its reasons, and run its check."""
        has_check = type(allocation.evidence).check is not Evidence.check
        try:
            reasons = {name: allocation.explain(name) for name in allocation.problem.index}
            return cls(reasons, list(allocation.evidence.check(allocation)) if has_check else None)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise AllocationError(f"policy {allocation.policy} failed to explain itself: {cause}") from error

    def outcome(self) -> dict[str, Any]:
        """The outcome of the check, for JSON."""
        return {"holds": None if self.faults is None else not self.faults, "faults": self.faults or []}

    def text(self) -> str:
        """A line for each flow, then the outcome of the check."""
        lines = [*(f"{name}: {reason}" for name, reason in self.reasons.items()), ""]
        if self.faults is None:
            lines.append("Evidence: this policy gives none to check.")
        elif not self.faults:
            lines.append("Evidence: checked independently, and it holds.")
        else:
            lines.append("Evidence: checked independently, and it DOES NOT HOLD.")
            lines += [f"  {fault}" for fault in self.faults[:_FAULTS_SHOWN]]
            if len(self.faults) > _FAULTS_SHOWN:
                lines.append(f"  and {len(self.faults) - _FAULTS_SHOWN} more, which --json lists")
        return "\n".join(line if line.isprintable() else repr(line) for line in lines)


_FLOWS_IN_A_PIECE = 100  # small pieces reuse their memory
_BETWEEN_NODES = ",\n            "
_PATH = '{\n          "nodes": [\n            %s\n          ],\n          "rate_mbps": %s\n        }'


def json_pieces(
    allocation: Allocation, explanation: Explanation | None = None, completions: Completions | None = None
) -> Iterator[str]:
    """`to_dict()` as `json.dumps` indents it by two. An explanation adds each flow's `explanation`, and `check`.

    With `completions`, each flow has `size_bytes` and `predicted_completion_s`.
    """
    document = outline(allocation)
    if explanation:
        document["check"] = explanation.outcome()
    text = _indented(document, "\n")
    if not allocation.problem.flows:
        yield text
        return
    before, _, after = text.partition('\n  "flows": []')
    flows = _flows(allocation, explanation, completions)
    yield f'{before}\n  "flows": [\n{next(flows)}'
    while piece := ",\n".join(islice(flows, _FLOWS_IN_A_PIECE)):
        yield f",\n{piece}"
    yield f"\n  ]{after}"


def _indented(value: Any, line: str) -> str:
    """As `json.dumps` indents it, after such a start of a `line`. Only without an indent does that run in C."""
    inner = f"{line}  "
    if not (type(value) is dict and value and set(map(type, value)) == {str}):
        return json.dumps(value, indent=2, allow_nan=False).replace("\n", line)
    if set(map(type, value.values())) <= {str, float, int}:
        items = json.dumps(value, separators=(f",{inner}", ": "), allow_nan=False)[1:-1]
    else:
        items = f",{inner}".join(f"{json.dumps(key)}: {_indented(own, inner)}" for key, own in value.items())
    return f"{{{inner}{items}{line}}}"


def _flows(allocation: Allocation, explanation: Explanation | None, completions: Completions | None) -> Iterator[str]:
    columns = {key: _encoded(values) for key, values in flow_columns(allocation).items()}
    if completions:
        flows = allocation.problem.flows
        columns["size_bytes"] = _encoded([flow.size for flow in flows])
        columns["predicted_completion_s"] = _encoded([completions.get(flow.name) for flow in flows])
    columns["paths"] = _paths_json(allocation)
    if explanation:
        columns["explanation"] = _encoded(list(explanation.reasons.values()))
    template = "    {\n" + ",\n".join(f'      "{key}": %s' for key in columns) + "\n    }"
    return (template % row for row in zip(*columns.values(), strict=True))


def _paths_json(allocation: Allocation) -> Iterator[str]:
    """Each flow's list of paths."""
    routing = allocation.routing
    nodes = path_nodes(routing, list(_encoded(allocation.problem.network.switches)))
    rates = _encoded(allocation.path_rates.tolist() if allocation.metered else [None] * len(routing))
    paths = (_PATH % (_BETWEEN_NODES.join(own), rate) for own, rate in zip(nodes, rates, strict=True))
    for count in routing.counts.tolist():
        own = next(paths) if count == 1 else ",\n        ".join(islice(paths, count))
        yield f"[\n        {own}\n      ]" if count else "[]"


def _encoded(values: Sequence[Any]) -> Iterator[str]:
    """Each value as JSON. Columns of one type skip `json.dumps`, which is slow to start."""
    kinds = set(map(type, values))
    if kinds == {str}:
        return map(encode_basestring_ascii, values)
    return map(repr if kinds in ({float}, {int}) else json.dumps, values)
