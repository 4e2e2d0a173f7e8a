"""What became of the cells, as flat records: one for each cell, and one for each mean with its confidence interval."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_type_hints

from fairmeter._phases import PhaseSummary, mean_phases, summarize_phases
from fairmeter._result import Result
from fairmeter._statistics import Draw, Estimate, count_samples, estimate_runs, sample_kind
from fairmeter._summary import Summary, coverage_notes, summarize
from fairmeter._sweep_index import IndexedCell
from fairmeter.lab.sweep._grid import Cell, Point

Record = dict[str, Any]
_Figures = Mapping[str, float | None]

FIGURES = ("total_mbps", "worst_mbps", "jain", "busiest_load", "median_error", "worst_error")
# The summary's other figures have a mean only if some cell has them.
_OPTIONAL_FIGURES = tuple(
    name for name, kind in get_type_hints(Summary).items() if kind == float | None and name not in FIGURES
)
_STATUSES = ("valid", "invalid", "failed", "pending")


@dataclass(frozen=True)
class CellSummary:
    """A cell's status, and the part of its result that a sweep keeps in memory."""

    status: str = "pending"
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    figures: _Figures = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)
    covers: str | None = None
    coverage_notes: Sequence[str] = ()
    phases: Sequence[PhaseSummary] = ()

    @classmethod
    def of(cls, result: Result) -> CellSummary:
        """Sum up a result. A partial run counts as invalid."""
        summary = summarize(result)
        problems = result.problems
        if result.partial:
            problems += ("the run was interrupted",)
        return cls(
            status="valid" if result.valid and not result.partial else "invalid",
            problems=problems,
            notes=result.notes,
            figures={name: getattr(summary, name) for name in (*FIGURES, *_OPTIONAL_FIGURES)},
            environment=result.environment,
            covers=summary.covers,
            coverage_notes=coverage_notes(result),
            phases=summarize_phases(result),
        )


def cell_record(cell: Cell, outcome: CellSummary) -> Record:
    """Return a cell's place in the grid, its status and its figures."""
    return {
        **_point_columns(cell),
        "seed": cell.seed,
        "repeat": cell.repeat,
        "status": outcome.status,
        **{name: outcome.figures.get(name) for name in FIGURES},
        "machine": outcome.environment.get("machine"),
        "cell": cell.key,
        "problems": "; ".join(outcome.problems),
        "notes": "; ".join(outcome.notes),
        **{name: outcome.figures.get(name) for name in _OPTIONAL_FIGURES},
        "sample": cell.sample,
        "covers": outcome.covers,
    }


def indexed_cell(cell: Cell, outcome: CellSummary) -> IndexedCell:
    """Return a cell's entry in `sweep.json`."""
    return IndexedCell(
        scenario=cell.point.scenario,
        values=dict(cell.point.values),
        policy=cell.point.policy,
        options=cell.point.options,
        sample=cell.sample,
        seed=cell.seed,
        repeat=cell.repeat,
        key=cell.key,
        failure="; ".join(outcome.problems) if outcome.status == "failed" else None,
    )


def mean_records(cells: Sequence[Cell], outcomes: Mapping[str, CellSummary]) -> Iterator[Record]:
    """Yield, for each point and figure, the mean over the valid cells and the count of those that were left out."""
    names = list(FIGURES)
    for name in _OPTIONAL_FIGURES:
        if any(outcome.figures.get(name) is not None for outcome in outcomes.values()):
            names.append(name)

    for point_cells in _by_point(cells):
        by_draw = {Draw(cell.sample, cell.seed, cell.repeat): outcomes[cell.key] for cell in point_cells}
        kind = sample_kind(by_draw)
        statuses = Counter(outcome.status for outcome in by_draw.values())
        valid = {draw: outcome.figures for draw, outcome in by_draw.items() if outcome.status == "valid"}
        covers = {outcome.covers or "" for outcome in by_draw.values() if outcome.status == "valid"}
        for name in names:
            yield {
                **_point_columns(point_cells[0]),
                "figure": name,
                **_mean_columns(estimate_runs({draw: figures.get(name) for draw, figures in valid.items()}, kind)),
                "n": count_samples(valid, kind),
                "over": kind,
                **{status: statuses[status] for status in _STATUSES},
                "covers": " and ".join(sorted(covers)),
            }


def phase_records(cells: Sequence[Cell], outcomes: Mapping[str, CellSummary]) -> Iterator[Record]:
    """Yield, for each point, the mean of each main phase that all its valid cells have."""
    for point_cells in _by_point(cells):
        valid = [outcomes[cell.key].phases for cell in point_cells if outcomes[cell.key].status == "valid"]
        for phase in mean_phases(valid):
            yield {**_point_columns(point_cells[0]), **phase._asdict(), "valid": len(valid)}


def _by_point(cells: Sequence[Cell]) -> list[list[Cell]]:
    cells_at: dict[Point, list[Cell]] = defaultdict(list)
    for cell in cells:
        cells_at[cell.point].append(cell)
    return list(cells_at.values())


def _point_columns(cell: Cell) -> Record:
    point = cell.point
    columns = {"scenario": point.scenario, **dict(point.values), "policy": point.policy, "options": point.options}
    if settings := cell.job.settings:
        return {**columns, "basis": "measured", "scale": settings.scale}
    return {**columns, "basis": "allocated", "scale": 1.0}


def _mean_columns(estimate: Estimate | None) -> Record:
    if estimate is None:
        return {"mean": None, "low": None, "high": None}
    low, high = estimate.bounds
    return {"mean": estimate.mean, "low": low, "high": high}
