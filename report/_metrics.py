"""The figures that sum up a run, as the terminal, the page and the charts all show them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.text import Text

from fairmeter._results import Summary
from fairmeter.report._allocation_table import aligned, format_rate
from fairmeter.report._comparison import Comparison, Run
from fairmeter.report._flow_columns import format_loss, format_ms

_TIE = 0.005  # differences below this share are within what a run can resolve


@dataclass(frozen=True)
class Metric:
    """A field of `Summary`, with how to write it. `detail` gives a few words to put beside it."""

    field: str
    title: str
    short: str
    unit: str
    write: Callable[[float], str]
    detail: Callable[[Summary], str | None] = lambda _: None
    ranked: bool = False
    full: float = 0.0  # a bar's axis reaches at least this far

    def value(self, run: Run) -> float | None:
        """Its value in a run."""
        value: float | None = getattr(run.summary, self.field)
        return value

    def text(self, run: Run) -> str:
        """Its value in a run, or a dash."""
        return "-" if (value := self.value(run)) is None else self.write(value)

    def reach(self, runs: Sequence[Run]) -> float:
        """The length of a full bar."""
        return max([self.full, *(self.value(run) or 0 for run in runs)]) or 1.0

    def leaders(self, runs: Sequence[Run]) -> list[str]:
        """The sound runs that have the highest value, unless that is all of them."""
        values = {run.label: value for run in runs if run.sound and (value := self.value(run)) is not None}
        best = [label for label, value in values.items() if value >= max(values.values()) * (1 - _TIE)]
        return best if self.ranked and len(best) < len(values) else []


def _median(summary: Summary) -> str | None:
    return None if summary.median_error is None else f"median {summary.median_error:.2%}"


METRICS = (
    Metric("total_mbps", "Total throughput", "total", "Mbit/s", format_rate, ranked=True),
    Metric("worst_mbps", "Worst-off flow", "worst flow", "Mbit/s", format_rate, lambda s: s.worst_flow, ranked=True),
    Metric("jain", "Jain's index", "Jain", "1 is equal rates", "{:.3f}".format, ranked=True, full=1),
    Metric(
        "busiest_load", "Busiest link", "busiest link", "of capacity", "{:.1%}".format, lambda s: s.busiest_link, full=1
    ),
    Metric("worst_error", "Enforcement error", "worst error", "worst flow", "{:.2%}".format, _median, full=0.05),
)


def _p99(field: str, write: Callable[[float], str]) -> Callable[[Summary], str | None]:
    return lambda summary: None if (value := getattr(summary, field)) is None else f"p99 {write(value)}"


_FACTOR = "{:.2f}".format
FELT_METRICS = (
    Metric("median_delay_ms", "Delay", "delay ms", "ms, median flow", format_ms),
    Metric("p99_delay_ms", "Worst delay", "worst p99 ms", "ms, highest p99", format_ms),
    Metric("mean_loss", "Loss", "loss", "mean of the flows", format_loss, full=0.01),
    Metric(
        "mean_completion_s", "Completion", "completion s", "s, mean", format_rate, _p99("p99_completion_s", format_rate)
    ),
    Metric("mean_slowdown", "Slowdown", "slowdown", "mean", _FACTOR, _p99("p99_slowdown", _FACTOR)),
)


def felt_metrics(runs: Sequence[Run]) -> list[Metric]:
    """Those of delay, loss and completion that some run has."""
    return [metric for metric in FELT_METRICS if any(metric.value(run) is not None for run in runs)]


def shown_metrics(runs: Sequence[Run]) -> Sequence[Metric]:
    """Without traffic there is no enforcement error."""
    return METRICS if any(run.result.traffic for run in runs) else METRICS[:-1]


def basis(runs: Sequence[Run]) -> str:
    """Where the runs' rates come from, in a few words."""
    kinds = {run.result.traffic for run in runs}
    if len(kinds) > 1:
        return "partly measured and partly only allocated"
    return "measured at the receivers" if True in kinds else "allocated, not measured"


def scaling(runs: Sequence[Run]) -> str:
    """A sentence if the runs' rates are not the scenario's own, and otherwise nothing."""
    scales = sorted({run.result.scale for run in runs} or {1})
    return "" if scales == [1] else f"All rates are scaled by {' or '.join(f'{scale:g}' for scale in scales)}."


def comparison_table(comparison: Comparison) -> Text:
    """For the terminal: a row for each policy, then whatever went wrong."""
    runs, failures = comparison.runs, comparison.failures
    numbers = {each.short: [*map(each.text, runs), *"-" * len(failures)] for each in shown_metrics(runs)}
    labels = [*(run.label for run in runs), *failures]
    statuses = [*(run.status for run in runs), *["FAILED"] * len(failures)]
    table = aligned({"policy": labels, **numbers, "status": statuses}, right=numbers)
    if felt := {each.short: list(map(each.text, runs)) for each in felt_metrics(runs)}:
        table.append("\n\n").append(aligned({"policy": labels[: len(runs)], **felt}, right=felt))
    if runs:
        table.append(f"\n\nRates are Mbit/s, {basis(runs)}. {scaling(runs)}".rstrip())
    if any(run.summary.transfers and not run.result.traffic for run in runs):
        table.append("\nCompletion times are predicted; rates are for all flows at once.")
    for run in (run for run in runs if run.summary.unfinished):
        what = "did not end" if run.result.traffic else "have no predicted end"
        table.append(
            f"\n{run.label}: {run.summary.unfinished} of {run.summary.transfers} transfers {what}", style="yellow"
        )
    troubles = [f"{run.label} is NOT VALID: {problem}" for run in runs for problem in run.result.problems[:3]]
    for line in (*troubles, *(f"{label} FAILED: {why}" for label, why in failures.items())):
        table.append(f"\n{line if line.isprintable() else repr(line)}", style="red")
    return table
