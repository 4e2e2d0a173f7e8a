"""A sweep's folder as a report sees it: a mean for each point, and each policy's paired difference from a baseline.

Figures are read from the cells' results, so a report is true of a sweep that is still running or was cut short.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._phases import PhaseSummary, mean_phases, summarize_phases
from fairmeter._policy import suggest
from fairmeter._result import RESULT_FILE, Result
from fairmeter._statistics import Draw, Estimate, SampleKind, count_samples, difference, estimate_runs, sample_kind
from fairmeter._summary import count_coverage_notes, coverage_notes
from fairmeter._sweep_index import CELLS_FOLDER, IndexedCell, SweepIndex
from fairmeter.report._comparison import PolicyRun
from fairmeter.report._metrics import METRIC_GROUPS, Metric
from fairmeter.report._sweep_table import EXCLUDED_STATUSES

SCENARIO = "scenario"  # is treated as one more axis
_NEXT_OPTION = re.compile(r" (?=\w+=)")

Setting = tuple[tuple[str, str], ...]
"""What the points that are compared have in common: the scenario and the value of each axis, after their keys."""


class Series(NamedTuple):
    """A policy with the options that the sweep gave it, as `name=value name=value`."""

    policy: str
    options: str

    @property
    def name(self) -> str:
        """Its name in tables, and for `--baseline` and `--label`."""
        return f"{self.policy} {self.options}".rstrip()

    @property
    def option_values(self) -> dict[str, str]:
        """The value of each option, by `POLICY.NAME`."""
        options = (option.partition("=") for option in _NEXT_OPTION.split(self.options) if option)
        return {f"{self.policy}.{name}": value for name, _, value in options}


@dataclass(frozen=True)
class _Run:
    """What is kept of a cell's result. Only a valid one has `figures`, by field."""

    status: str
    problem: str = ""
    figures: Mapping[str, float | None] = field(default_factory=dict)
    scale: float | None = None
    covers: str = ""
    coverage_notes: Sequence[str] = ()
    phases: Sequence[PhaseSummary] = ()


_Runs = Mapping[Draw, _Run]


@dataclass(frozen=True)
class Row:
    """A point's means, or its mean differences from the baseline, by field.

    They are over `n` samples of some `kind`. `left_out` counts the runs or pairs that are in no mean, and says why.
    """

    setting: Setting
    series: Series
    estimates: Mapping[str, Estimate | None]
    n: int
    kind: SampleKind
    left_out: str
    scale: float


class SweepReport:
    """The statistics of the sweep in a folder.

    Args:
        baseline: the policy that the others are compared with. By default it is the first.
        figures: the fields of the metrics to show. By default they are all that some run has.
        labels: the text to show in place of some names, as a mapping or as `NAME=TEXT`.

    Attributes:
        metric_groups: the metrics, as they are divided among tables, by the ending of each one's file name.
        coverage_notes: in what the cells' figures differ from means over the whole run.
        faults: a line for each cell that failed or is not valid.
    """

    def __init__(
        self,
        folder: Path,
        *,
        baseline: str | None = None,
        figures: Sequence[str] = (),
        labels: Mapping[str, str] | Iterable[str] = (),
    ) -> None:
        index = SweepIndex.load(folder)
        self.folder = folder
        self.basis = "measured" if index.traffic else "allocated"
        self.cell_count = len(index.cells)
        self.faults: list[str] = []
        self._notes = dict.fromkeys(index.notes)
        self._known_metrics: dict[str, dict[str, Metric]] = {group: {} for group in METRIC_GROUPS}  # each by field
        self._points = self._read_points(index.cells)
        self.left_out = sum(run.status != "valid" for runs in self._points.values() for run in runs.values())
        valid = {id(run): run for runs in self._points.values() for run in runs.values() if run.status == "valid"}
        self.coverage_notes = count_coverage_notes([run.coverage_notes for run in valid.values()])
        self.notes = list(dict.fromkeys([*self.coverage_notes, *self._notes]))

        self.series = list(dict.fromkeys(series for _, series in self._points))
        self.axes: dict[str, list[str]] = defaultdict(list)
        for key, value in dict.fromkeys(pair for setting, _ in self._points for pair in setting):
            self.axes[key].append(value)
        self.metric_groups = self._choose_metrics(figures)
        self.metrics = [metric for group in self.metric_groups.values() for metric in group]
        self.baseline = self._find_series(baseline) if baseline else self.series[0]
        self.labels = self._check_labels(labels)
        self.means = [self._mean(setting, series) for setting, series in self._points]
        self.differences = [
            self._difference(setting, series)
            for setting, series in self._points
            if series != self.baseline and (setting, self.baseline) in self._points
        ]

    @property
    def sound(self) -> bool:
        """Whether every cell has a valid result."""
        return not self.left_out

    def covers(self, row: Row, *, paired: bool) -> str:
        """Name the time that the runs behind a row cover. Those behind a `paired` one include the baseline's."""
        sides = [row.series, self.baseline] if paired else [row.series]
        runs = [run for series in sides for run in self._points[row.setting, series].values()]
        return " and ".join(sorted({run.covers for run in runs if run.covers}))

    def phases(self) -> Iterator[tuple[Setting, Series, PhaseSummary]]:
        """Yield, for each point, the mean of each main phase that all its valid runs have."""
        for (setting, series), runs in self._points.items():
            for phase in mean_phases([run.phases for run in runs.values() if run.status == "valid"]):
                yield setting, series, phase

    # Names.

    def label(self, name: str) -> str:
        """Return the user's label for a name, or else the name."""
        return self.labels.get(name, name)

    def value_label(self, key: str, value: str) -> str:
        """Return the label of a scenario, or of a value of an axis."""
        return self.labels.get(f"{key}={value}", self.label(value))

    def series_label(self, series: Series) -> str:
        """Return the label of a policy with its options."""
        return self.labels.get(series.name, f"{self.label(series.policy)} {series.options}".rstrip())

    def _check_labels(self, labels: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
        names = [*self.axes, "policy", *(name for group in self._known_metrics.values() for name in group)]
        values = [(key, value) for key, texts in self.axes.items() for value in texts]
        for series in self.series:
            names += [series.policy, series.name, *series.option_values]
            values += series.option_values.items()
        names += [name for key, value in values for name in (value, f"{key}={value}")]
        if not isinstance(labels, Mapping):
            labels = dict(_split_label(text, names) for text in labels)
        for name in labels:
            if name not in names:
                hint = suggest(name, dict.fromkeys(names))
                raise InputError(f"nothing in this sweep is called {name!r}; {hint}", place=("label",))
        return {name: str(text) for name, text in labels.items()}

    def _find_series(self, name: str) -> Series:
        by_name = {series.name: series for series in self.series}
        of_policy = [series for series in self.series if series.policy == name]
        if name in by_name:
            return by_name[name]
        if len(of_policy) == 1:
            return of_policy[0]
        if of_policy:
            cause = f"{name} ran with several options; name them too, as in {of_policy[0].name!r}"
        else:
            cause = f"no policy of this sweep is called {name!r}; {suggest(name, by_name)}"
        raise InputError(cause, place=("baseline",))

    def _choose_metrics(self, figures: Sequence[str]) -> dict[str, list[Metric]]:
        known = {name: metric for group in self._known_metrics.values() for name, metric in group.items()}
        for name in figures:
            if name not in known:
                raise InputError(f"no valid run has a figure {name!r}; {suggest(name, known)}", place=("figure",))
        if figures:
            return {"": [known[name] for name in dict.fromkeys(figures)]}
        return {ending: list(group.values()) for ending, group in self._known_metrics.items() if group}

    # Reading.

    def _read_points(self, cells: Sequence[IndexedCell]) -> dict[tuple[Setting, Series], _Runs]:
        read = cache(self._read_run)
        points: dict[tuple[Setting, Series], dict[Draw, _Run]] = defaultdict(dict)
        for cell in cells:
            run = read(cell.key, cell.failure)
            setting = ((SCENARIO, cell.scenario), *cell.values.items())
            points[setting, Series(cell.policy, cell.options)][Draw(cell.sample, cell.seed, cell.repeat)] = run
            if run.status in ("invalid", "failed"):
                self.faults.append(f"{_describe_cell(cell)}: {EXCLUDED_STATUSES[run.status]}: {run.problem}")
        return dict(points)

    def _read_run(self, key: str, failure: str | None) -> _Run:
        """Read a cell's result, and take note of its metrics and its notes."""
        path = self.folder / CELLS_FOLDER / key / RESULT_FILE
        if not os.path.lexists(path):
            return _Run("pending") if failure is None else _Run("failed", failure)
        try:
            result = Result.load(path)
        except InputError as error:
            return _Run("failed", failure or str(error))
        run = PolicyRun(result.policy, result)
        if not run.sound:
            return _Run("invalid", "; ".join(result.problems) or "the run was interrupted", scale=result.scale)
        self._notes |= dict.fromkeys(result.notes)
        figures = {}
        for group, metrics_of in METRIC_GROUPS.items():
            for metric in metrics_of([run]):
                if (value := metric.value(run)) is not None:
                    figures[metric.field] = value
                    self._known_metrics[group][metric.field] = metric
        return _Run(
            "valid",
            figures=figures,
            scale=result.scale,
            covers=run.summary.covers,
            coverage_notes=coverage_notes(result),
            phases=summarize_phases(result),
        )

    # Statistics.

    def _mean(self, setting: Setting, series: Series) -> Row:
        runs = self._points[setting, series]
        kind = sample_kind(runs)
        valid = {draw: run.figures for draw, run in runs.items() if run.status == "valid"}
        statuses = Counter(run.status for run in runs.values())
        left_out = [f"{statuses[status]} {words}" for status, words in EXCLUDED_STATUSES.items() if statuses[status]]
        estimates = self._estimates(valid, kind)
        return Row(setting, series, estimates, count_samples(valid, kind), kind, ", ".join(left_out), _scale_of(runs))

    def _difference(self, setting: Setting, series: Series) -> Row:
        runs = self._points[setting, series]
        pairs = _pairs(runs, self._points[setting, self.baseline])
        kind = sample_kind(pairs)
        valid = {}
        for draw, (run, partner) in pairs.items():
            if run.status == partner.status == "valid":
                valid[draw] = {name: difference(run.figures[name], partner.figures.get(name)) for name in run.figures}
        left_out = f"{len(pairs) - len(valid)} of {len(pairs)} pairs" if len(valid) < len(pairs) else ""
        estimates = self._estimates(valid, kind)
        return Row(setting, series, estimates, count_samples(valid, kind), kind, left_out, _scale_of(runs))

    def _estimates(
        self, valid: Mapping[Draw, Mapping[str, float | None]], kind: SampleKind
    ) -> dict[str, Estimate | None]:
        return {
            metric.field: estimate_runs({draw: figures.get(metric.field) for draw, figures in valid.items()}, kind)
            for metric in self.metrics
        }


def _pairs(runs: _Runs, baseline: _Runs) -> dict[Draw, tuple[_Run, _Run]]:
    """Pair the runs that have the same files, seed and repeat.

    An allocation that no seed changes is computed once, under the first seed. It is the partner under every seed.
    """
    first_seed = min(draw.seed for draw in (*runs, *baseline))

    def find(side: _Runs, draw: Draw) -> _Run:
        return side.get(draw) or side.get(draw._replace(seed=first_seed), _Run("pending"))

    return {draw: (find(runs, draw), find(baseline, draw)) for draw in {**runs, **baseline}}


def _scale_of(runs: _Runs) -> float:
    """Return the scale that a point's runs share."""
    return next((run.scale for run in runs.values() if run.scale), 1.0)


def _describe_cell(cell: IndexedCell) -> str:
    values = (f"{key}={value}" for key, value in cell.values.items())
    point = " ".join([cell.scenario, *values, Series(cell.policy, cell.options).name])
    return ", ".join(filter(None, [point, cell.sample, f"seed {cell.seed}", f"repeat {cell.repeat}"]))


def _split_label(text: str, names: Iterable[str]) -> tuple[str, str]:
    """Split `NAME=TEXT`. Either may hold `=`, so the longest of the known `names` that fits is taken."""
    if "=" not in text:
        raise InputError(f"expected NAME=TEXT, not {text!r}", place=("label",))
    name = max((name for name in names if text.startswith(f"{name}=")), key=len, default=text.partition("=")[0])
    return name, text.removeprefix(f"{name}=")
