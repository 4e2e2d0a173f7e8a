"""What became of the cells, as flat records: one for each cell, and one for each mean."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any, NamedTuple

from scipy.special import stdtrit

from fairmeter._results import Result, summarize
from fairmeter.lab.sweep._grid import Cell, Point

CONFIDENCE = 0.95
_DUST = 1e-9  # a solver's rounding, as a share of the values


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval if it has one."""

    mean: float
    margin: float | None


def estimate(samples: Sequence[float]) -> Estimate:
    """The mean of independent samples. One sample says nothing of the spread, and nor do copies of it.

    >>> round(estimate([1, 2, 3]).margin, 3), estimate([2, 2, 2]).margin
    (2.484, None)
    """
    if math.isclose(min(samples), max(samples), rel_tol=_DUST):
        return Estimate(fmean(samples), None)
    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return Estimate(fmean(samples), quantile * stdev(samples) / math.sqrt(len(samples)))


Record = dict[str, Any]
FIGURES = ("total_mbps", "worst_mbps", "jain", "busiest_load", "median_error", "worst_error")
FELT = (
    "median_delay_ms",
    "p99_delay_ms",
    "mean_loss",
    "mean_completion_s",
    "p99_completion_s",
    "mean_slowdown",
    "p99_slowdown",
)
STATUSES = ("valid", "invalid", "failed", "pending")


@dataclass(frozen=True)
class Outcome:
    """The little of a result that a sweep keeps in memory."""

    status: str = "pending"
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    figures: Mapping[str, float | None] = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result) -> Outcome:
        """A result's outcome. A partial run counts as invalid."""
        summary = summarize(result)
        return cls(
            "valid" if result.valid and not result.partial else "invalid",
            (*result.problems, *["the run was interrupted"] * result.partial),
            result.notes,
            {name: getattr(summary, name) for name in (*FIGURES, *FELT)},
            result.environment,
        )


def _heading(cell: Cell) -> Record:
    settings = cell.job.settings
    basis, scale = ("measured", settings.scale) if settings else ("allocated", 1.0)
    return {**cell.point._asdict(), "basis": basis, "scale": scale}


def cell_record(cell: Cell, outcome: Outcome) -> Record:
    """A cell's place in the grid, its status and its figures."""
    return {
        **_heading(cell),
        "seed": cell.seed,
        "repeat": cell.repeat,
        "status": outcome.status,
        **{name: outcome.figures.get(name) for name in FIGURES},
        "machine": outcome.environment.get("machine"),
        "cell": cell.key,
        "problems": "; ".join(outcome.problems),
        "notes": "; ".join(outcome.notes),
        **{name: outcome.figures.get(name) for name in FELT},
    }


def mean_records(cells: Sequence[Cell], outcomes: Mapping[str, Outcome]) -> Iterator[Record]:
    """For each point and figure, the mean over the valid cells, beside the count of those that were left out.

    Repeats of one seed share its network and demands, so they are not independent of each other. With several
    seeds, the repeats of each are therefore averaged into one sample.
    """
    points: dict[Point, list[Cell]] = defaultdict(list)
    for cell in cells:
        points[cell.point].append(cell)
    felt = [name for name in FELT if any(each.figures.get(name) is not None for each in outcomes.values())]
    for own in points.values():
        by_seed = len({cell.seed for cell in own}) > 1
        statuses = Counter(outcomes[cell.key].status for cell in own)
        samples: dict[int, list[Any]] = defaultdict(list)
        for cell in own:
            if (outcome := outcomes[cell.key]).status == "valid":
                samples[cell.seed if by_seed else cell.repeat].append(outcome.figures)
        for name in (*FIGURES, *felt):
            values = [[figures.get(name) for figures in runs] for runs in samples.values()]
            known = values and not any(None in runs for runs in values)  # the missing one may be the worst
            mean, margin = estimate([fmean(runs) for runs in values]) if known else (None, None)
            yield {
                **_heading(own[0]),
                "figure": name,
                "mean": mean,
                "low": None if mean is None or margin is None else mean - margin,
                "high": None if mean is None or margin is None else mean + margin,
                "n": len(samples),
                "over": "seeds" if by_seed else "repeats",
                **{status: statuses[status] for status in STATUSES},
            }
