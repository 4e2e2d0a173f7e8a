"""What became of the cells, as flat records: one for each cell, and one for each mean with its confidence interval."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any, NamedTuple

from scipy.special import stdtrit

from fairmeter._result import Result
from fairmeter._summary import summarize
from fairmeter.lab.sweep._grid import Cell, Point

Record = dict[str, Any]
_Figures = Mapping[str, float | None]

FIGURES = ("total_mbps", "worst_mbps", "jain", "busiest_load", "median_error", "worst_error")
# These have a mean only if some cell has them.
_OPTIONAL_FIGURES = (
    "median_delay_ms",
    "p99_delay_ms",
    "mean_loss",
    "mean_completion_s",
    "p99_completion_s",
    "mean_slowdown",
    "p99_slowdown",
)
_STATUSES = ("valid", "invalid", "failed", "pending")
_CONFIDENCE = 0.95
_ROUNDING = 1e-9  # samples that differ by a smaller share differ only by a solver's rounding


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval if it has one."""

    mean: float
    margin: float | None


def estimate(samples: Sequence[float]) -> Estimate:
    """Estimate the mean of independent samples, with Student's t interval.

    One sample says nothing of the spread, and nor do copies of it.

    >>> round(estimate([1, 2, 3]).margin, 3), estimate([2, 2, 2]).margin
    (2.484, None)
    """
    if math.isclose(min(samples), max(samples), rel_tol=_ROUNDING):
        return Estimate(fmean(samples), None)
    quantile = float(stdtrit(len(samples) - 1, (1 + _CONFIDENCE) / 2))
    return Estimate(fmean(samples), quantile * stdev(samples) / math.sqrt(len(samples)))


@dataclass(frozen=True)
class CellSummary:
    """A cell's status, and the part of its result that a sweep keeps in memory."""

    status: str = "pending"
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    figures: _Figures = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)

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
    }


def mean_records(cells: Sequence[Cell], outcomes: Mapping[str, CellSummary]) -> Iterator[Record]:
    """Yield, for each point and figure, the mean over the valid cells and the count of those that were left out.

    Repeats of one seed share its network and demands, so they are not independent of each other. With several
    seeds, the repeats of each are therefore averaged into one sample.
    """
    cells_at: dict[Point, list[Cell]] = defaultdict(list)
    for cell in cells:
        cells_at[cell.point].append(cell)
    names = list(FIGURES)
    for name in _OPTIONAL_FIGURES:
        if any(outcome.figures.get(name) is not None for outcome in outcomes.values()):
            names.append(name)

    for point_cells in cells_at.values():
        over_seeds = len({cell.seed for cell in point_cells}) > 1
        statuses = Counter(outcomes[cell.key].status for cell in point_cells)
        samples: dict[int, list[_Figures]] = defaultdict(list)
        for cell in point_cells:
            outcome = outcomes[cell.key]
            if outcome.status == "valid":
                samples[cell.seed if over_seeds else cell.repeat].append(outcome.figures)
        for name in names:
            yield {
                **_point_columns(point_cells[0]),
                "figure": name,
                **_mean_columns(name, list(samples.values())),
                "n": len(samples),
                "over": "seeds" if over_seeds else "repeats",
                **{status: statuses[status] for status in _STATUSES},
            }


def _point_columns(cell: Cell) -> Record:
    if settings := cell.job.settings:
        return {**cell.point._asdict(), "basis": "measured", "scale": settings.scale}
    return {**cell.point._asdict(), "basis": "allocated", "scale": 1.0}


def _mean_columns(name: str, samples: Sequence[Sequence[_Figures]]) -> Record:
    """Return one figure's mean and interval, over samples that are each the mean of some runs."""
    columns: Record = {"mean": None, "low": None, "high": None}
    sample_means = []
    for runs in samples:
        values = [value for figures in runs if (value := figures.get(name)) is not None]
        if len(values) < len(runs):  # the missing one may be the worst
            return columns
        sample_means.append(fmean(values))
    if sample_means:
        mean, margin = estimate(sample_means)
        columns["mean"] = mean
        if margin is not None:
            columns |= {"low": mean - margin, "high": mean + margin}
    return columns
