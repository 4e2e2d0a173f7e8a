"""An allocation as JSON text, piece by piece: half a million flows would take gigabytes as one document."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from json.encoder import encode_basestring_ascii
from typing import Any

from fairmeter._problems import Allocation, flow_columns, outline, path_nodes
from fairmeter.report._allocation_table import Completions
from fairmeter.report._explanation import Explanation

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
    columns["paths"] = _paths(allocation)
    if explanation:
        columns["explanation"] = _encoded(list(explanation.reasons.values()))
    template = "    {\n" + ",\n".join(f'      "{key}": %s' for key in columns) + "\n    }"
    return (template % row for row in zip(*columns.values(), strict=True))


def _paths(allocation: Allocation) -> Iterator[str]:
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
