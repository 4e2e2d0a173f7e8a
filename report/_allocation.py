"""An allocation as `allocate` prints it: as a table or as JSON, and with the policy's explanation.

Both are yielded piece by piece, since half a million flows would take gigabytes as one document.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from json.encoder import encode_basestring_ascii
from typing import Any

from fairmeter._allocation import Allocation, Evidence, flow_columns, outline, path_nodes
from fairmeter._errors import AllocationError, blaming
from fairmeter.report._terminal import (
    aligned_lines,
    format_count,
    format_rate,
    format_size,
    printable,
    rate_cell,
)

Completions = Mapping[str, float | None]
"""Each transfer's predicted completion time in seconds, by name. None if it never ends."""

_Columns = dict[str, list[str]]
_NUMERIC_COLUMNS = ("weight", "demand", "priority", "minimum", "limit", "Mbit/s", "size", "start", "takes")
_BOLD = "\x1b[1m{}\x1b[0m"
_MAX_FAULTS = 20  # that an explanation lists as text

_FLOWS_PER_PIECE = 100  # small pieces reuse their memory
_JSON_NODE_SEPARATOR = ",\n            "
_JSON_PATH_SEPARATOR = ",\n        "
_JSON_PATH = '{\n          "nodes": [\n            %s\n          ],\n          "rate_mbps": %s\n        }'


def table_lines(allocation: Allocation, completions: Completions | None = None, *, bold: bool = False) -> Iterator[str]:
    """Yield a line for each flow, then for each group, then the totals. Columns that would say nothing are left out.

    With `bold`, the headings carry a terminal's escape codes.
    """
    columns = _input_columns(allocation)
    if allocation.metered:
        columns["Mbit/s"] = list(map(format_rate, allocation.rates.tolist()))
    if completions:
        columns |= _completion_columns(allocation, completions)
    columns |= _evidence_columns(allocation)
    columns["path"] = list(_path_cells(allocation))

    tables = [columns]
    if "group" in allocation.problem.uses:
        tables.append(_group_columns(allocation))
    for table in tables:
        lines = aligned_lines(table, right=_NUMERIC_COLUMNS)
        headings = next(lines)
        yield _BOLD.format(headings) if bold else headings
        yield from lines
        yield ""
    yield _totals(allocation, completions)


def _input_columns(allocation: Allocation) -> _Columns:
    """Return the columns for what the scenario says of each flow."""
    flows = allocation.problem.flows
    uses = allocation.problem.uses
    columns = {"flow": [flow.name for flow in flows]}
    if any(flow.name != f"{flow.src}→{flow.dst}" for flow in flows):
        columns["from"] = [flow.src for flow in flows]
        columns["to"] = [flow.dst for flow in flows]
    if any(flow.weight != 1 for flow in flows):
        columns["weight"] = [f"{flow.weight:g}" for flow in flows]
    if any(flow.demand is not None for flow in flows):
        columns["demand"] = [rate_cell(flow.demand) for flow in flows]
    if "group" in uses:
        columns["group"] = [flow.group or "-" for flow in flows]
    if "priority" in uses:
        columns["priority"] = [str(flow.priority) for flow in flows]
    if "minimum" in uses:
        columns["minimum"] = [format_rate(flow.minimum) if flow.minimum else "-" for flow in flows]
    return columns


def _completion_columns(allocation: Allocation, completions: Completions) -> _Columns:
    def completion_cell(name: str) -> str:
        if name not in completions:
            return "-"
        seconds = completions[name]
        return "for ever" if seconds is None else format_rate(seconds)

    flows = allocation.problem.flows
    columns = {
        "size": [format_size(flow.size) if flow.size else "-" for flow in flows],
        "start": [f"{flow.start:.3f}" for flow in flows],
    }
    if allocation.metered:
        columns["takes"] = [completion_cell(flow.name) for flow in flows]
    return columns


def _evidence_columns(allocation: Allocation) -> _Columns:
    """Return the columns for what limits each flow, as far as the policy's evidence says."""
    with blaming(allocation.policy):
        details = allocation.evidence.table_details(allocation)
    columns = {}
    for heading, key in (("bottleneck", "bottlenecks"), ("set by", "set_by")):
        by_flow = details.get(key)
        if isinstance(by_flow, Mapping):
            columns[heading] = [str(by_flow.get(flow.name, "-")) for flow in allocation.problem.flows]
    return columns


def _path_cells(allocation: Allocation) -> Iterator[str]:
    """Yield each flow's paths, with their rates if it has several."""
    routes = map(" ".join, path_nodes(allocation.routing, allocation.problem.network.switches))
    paths = zip(routes, allocation.path_rates.tolist(), strict=True)
    for count in allocation.routing.counts.tolist():
        if count == 0:
            yield "no route"
        elif count == 1:
            route, _ = next(paths)
            yield route
        else:
            yield "; ".join(f"{route} ({format_rate(rate)})" for route, rate in islice(paths, count))


def _group_columns(allocation: Allocation) -> _Columns:
    groups = allocation.problem.used_groups
    return {
        "group": list(groups),
        "weight": [f"{group.weight:g}" for group in groups.values()],
        "limit": [rate_cell(group.limit) for group in groups.values()],
        "Mbit/s": [format_rate(total) for total in allocation.problem.group_totals(allocation.rates)],
    }


def _totals(allocation: Allocation, completions: Completions | None) -> str:
    text = f"{allocation.policy}: {format_count(len(allocation.problem.flows), 'flow')}, "
    if allocation.problem.ecmp:
        text += "split by ECMP, "
    if not allocation.metered:
        return f"{text}routed but not limited"
    total = format_rate(float(allocation.rates.sum()))
    text += f"{total} Mbit/s in all; the busiest link is {allocation.max_utilization:.1%} full"
    if completions:
        times = [seconds for seconds in completions.values() if seconds is not None]
        mean = f", in {format_rate(sum(times) / len(times))} s on average" if times else ""
        text += (
            f"\n{len(times)} of {len(completions)} transfers end{mean}. Their times allow for every start and end; "
            "the rates are for all flows at once."
        )
    return text


@dataclass(frozen=True)
class Explanation:
    """Why each flow got its rate, by name, and the faults in the evidence. `faults` is None if there is no checker."""

    reasons: Mapping[str, str]
    faults: list[str] | None

    @classmethod
    def of(cls, allocation: Allocation) -> Explanation:
        """Ask an allocation's evidence for its reasons, and run its check."""
        has_check = type(allocation.evidence).check is not Evidence.check
        try:
            reasons = {name: allocation.explain(name) for name in allocation.problem.index}
            faults = list(allocation.evidence.check(allocation)) if has_check else None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise AllocationError(f"policy {allocation.policy} failed to explain itself: {cause}") from error
        return cls(reasons, faults)

    def check_json(self) -> dict[str, Any]:
        """Return the result of the check as JSON values."""
        if self.faults is None:
            return {"holds": None, "faults": []}
        return {"holds": not self.faults, "faults": self.faults}

    def text(self) -> str:
        """Write a line for each flow, and then the result of the check."""
        lines = [f"{name}: {reason}" for name, reason in self.reasons.items()]
        lines.append("")
        if self.faults is None:
            lines.append("Evidence: this policy gives none to check.")
        elif not self.faults:
            lines.append("Evidence: checked independently, and it holds.")
        else:
            lines.append("Evidence: checked independently, and it DOES NOT HOLD.")
            lines += [f"  {fault}" for fault in self.faults[:_MAX_FAULTS]]
            if len(self.faults) > _MAX_FAULTS:
                lines.append(f"  and {len(self.faults) - _MAX_FAULTS} more, which --json lists")
        return "\n".join(map(printable, lines))


def json_pieces(
    allocation: Allocation, explanation: Explanation | None = None, completions: Completions | None = None
) -> Iterator[str]:
    """Yield the text of `json.dumps(allocation.to_dict(), indent=2)` in pieces.

    An `explanation` adds the key `check`, and `explanation` to each flow. `completions` add `size_bytes` and
    `predicted_completion_s` to each flow.
    """
    document = outline(allocation)
    if explanation:
        document["check"] = explanation.check_json()
    text = _indented_json(document, "\n")
    if not allocation.problem.flows:
        yield text
        return
    before, _, after = text.partition('\n  "flows": []')
    flows = _flows_json(allocation, explanation, completions)
    yield f'{before}\n  "flows": [\n{next(flows)}'
    while piece := ",\n".join(islice(flows, _FLOWS_PER_PIECE)):
        yield f",\n{piece}"
    yield f"\n  ]{after}"


def _indented_json(value: Any, newline: str) -> str:
    """Encode a value as `json.dumps` does with an indent of two. `newline` includes the indent of the value itself.

    `json.dumps` runs in C only without an indent. So a flat table, as of a policy's details, is indented by separators.
    """
    is_table = type(value) is dict and set(map(type, value)) == {str}
    if not is_table:
        return json.dumps(value, indent=2, allow_nan=False).replace("\n", newline)
    inner = f"{newline}  "
    is_flat = set(map(type, value.values())) <= {str, float, int}
    if is_flat:
        members = json.dumps(value, separators=(f",{inner}", ": "), allow_nan=False)[1:-1]
    else:
        members = f",{inner}".join(f"{json.dumps(key)}: {_indented_json(item, inner)}" for key, item in value.items())
    return "{" + inner + members + newline + "}"


def _flows_json(
    allocation: Allocation, explanation: Explanation | None, completions: Completions | None
) -> Iterator[str]:
    """Yield each flow as a JSON object."""
    columns = {key: _encode_column(values) for key, values in flow_columns(allocation).items()}
    if completions:
        flows = allocation.problem.flows
        columns["size_bytes"] = _encode_column([flow.size for flow in flows])
        columns["predicted_completion_s"] = _encode_column([completions.get(flow.name) for flow in flows])
    columns["paths"] = _paths_json(allocation)
    if explanation:
        columns["explanation"] = _encode_column(list(explanation.reasons.values()))
    template = "    {\n" + ",\n".join(f'      "{key}": %s' for key in columns) + "\n    }"
    return (template % row for row in zip(*columns.values(), strict=True))


def _paths_json(allocation: Allocation) -> Iterator[str]:
    """Yield each flow's paths as a JSON list."""
    routing = allocation.routing
    switch_names = list(_encode_column(allocation.problem.network.switches))
    routes = map(_JSON_NODE_SEPARATOR.join, path_nodes(routing, switch_names))
    rates = _encode_column(allocation.path_rates.tolist() if allocation.metered else [None] * len(routing))
    paths = (_JSON_PATH % fields for fields in zip(routes, rates, strict=True))
    for count in routing.counts.tolist():
        if count == 0:
            yield "[]"
        else:
            yield f"[\n        {_JSON_PATH_SEPARATOR.join(islice(paths, count))}\n      ]"


def _encode_column(values: Sequence[Any]) -> Iterator[str]:
    """Encode each value as JSON. A column of one type skips `json.dumps`, which is slow to start."""
    types = set(map(type, values))
    if types == {str}:
        return map(encode_basestring_ascii, values)
    if types in ({float}, {int}):
        return map(repr, values)
    return map(json.dumps, values)
