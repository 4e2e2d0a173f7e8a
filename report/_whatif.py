"""What `whatif` found, as a table for the terminal, as CSV and as JSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fairmeter._whatif import Change, WhatIf
from fairmeter.report._terminal import aligned_lines, format_count, format_rate, printable


def whatif_rows(study: WhatIf) -> list[dict[str, Any]]:
    """Return each change as flat JSON values, in the order of their ranks."""
    rows = []
    for rank, change in enumerate(study.changes, 1):
        wire = change.wire
        row = {"rank": rank, "link": wire.name, "from": wire.src, "to": wire.dst, "capacity_mbps": wire.capacity}
        row["reverse_capacity_mbps"] = wire.reverse_capacity
        if change.added is not None:
            row |= {"added_mbps": change.added.forward, "reverse_added_mbps": change.added.reverse}
        row |= change.figures._asdict()
        row |= {"total_gain_mbps": study.total_gain(change), "worst_gain_mbps": study.worst_gain(change)}
        rows.append(row | {"basis": change.basis})
    return rows


def whatif_json(study: WhatIf) -> dict[str, Any]:
    """Return what `whatif --json` prints."""
    scenario = study.scenario
    return {
        "kind": study.kind,
        "policy": scenario.policy,
        "routing": scenario.routing,
        "warnings": [*scenario.warnings, *study.warnings],
        "before": study.before._asdict(),
        "links": whatif_rows(study),
    }


def whatif_lines(study: WhatIf, max_rows: int) -> Iterator[str]:
    """Yield the table of the first `max_rows` changes, and then what they are to be compared with."""
    shown = study.changes[:max_rows]
    columns = {"row": [str(rank) for rank in range(1, len(shown) + 1)], "link": [change.wire.name for change in shown]}
    for change in shown:
        for heading, cell in _cells(study, change).items():
            columns.setdefault(heading, []).append(cell)
    yield from aligned_lines(columns, right=columns.keys() - {"link"})
    if len(study.changes) > len(shown):
        yield f"and {len(study.changes) - len(shown)} more"

    before = study.before
    text = (
        f"\nRates are Mbit/s. As it is, {study.scenario.policy} gives {format_count(len(study.scenario.flows), 'flow')}"
    )
    text += f" {format_rate(before.total_mbps)} in all"
    if before.worst_flow is not None:
        text += f", and the worst-off, {printable(before.worst_flow)}, {format_rate(before.worst_mbps)}"
    yield f"{text}."
    if study.kind == "upgrade":
        rank, best = max(enumerate(study.changes, 1), key=lambda ranked: study.worst_gain(ranked[1]))
        if study.worst_gain(best) > 0:
            yield f"Row {rank}, {printable(best.wire.name)}, raises the lowest rate most."
        else:
            yield "No one link raises the lowest rate."


def _cells(study: WhatIf, change: Change) -> dict[str, str]:
    figures = change.figures
    if change.added is None:
        cells = {
            "flows cut off": str(figures.cut_off),
            "flows lowered": str(figures.lowered),
            "they lose": format_rate(figures.lost_mbps),
            "total": format_rate(figures.total_mbps),
            "worst-off": format_rate(figures.worst_mbps),
        }
    else:
        cells = {
            "capacity": _each_way(change.wire.capacity, change.wire.reverse_capacity),
            "added": _each_way(*change.added),
            "total gains": _signed(study.total_gain(change)),
            "worst-off gains": _signed(study.worst_gain(change)),
        }
    if figures.least_satisfied is not None:
        cells["least satisfied"] = f"{figures.least_satisfied:.1%}"
    if any(other.figures.unmet_minimums for other in study.changes):
        cells["minimums unmet"] = str(figures.unmet_minimums)
    return cells


def _each_way(forward: float, reverse: float) -> str:
    return format_rate(forward) if forward == reverse else f"{format_rate(forward)} / {format_rate(reverse)}"


def _signed(rate: float) -> str:
    if not rate:
        return "0"
    return ("+" if rate > 0 else "-") + format_rate(abs(rate))
