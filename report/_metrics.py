"""The figures that sum up a run, as the terminal, the page and the charts all show them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.text import Text

from fairmeter._results import FlowResult, Result, Summary, slowdown_of
from fairmeter.report._allocation_table import aligned, format_rate, format_size
from fairmeter.report._comparison import Comparison, Run

OVERDRIVEN = (
    "A UDP sender that offers more than its allocation loses the rest at its meter; `offer` sets what it sends."
)


def format_ms(milliseconds: float) -> str:
    """A delay, to a tenth of a millisecond, or a hundredth if it is short."""
    return f"{milliseconds:.{2 if milliseconds < 10 else 1}f}"


def format_loss(share: float) -> str:
    """A percentage that is zero only if nothing was lost."""
    return "<0.01%" if 0 < share < 0.00005 else f"{share:.2%}"


@dataclass(frozen=True)
class Column:
    """A figure of each flow, and how to write it."""

    title: str
    value: Callable[[FlowResult], float | None]
    write: Callable[[float], str]
    in_terminal: bool = True

    def text(self, flow: FlowResult) -> str:
        """A flow's figure, or a dash."""
        return "-" if (value := self.value(flow)) is None else self.write(value)


FELT = (
    Column("delay ms", lambda flow: flow.delay_ms.median if flow.delay_ms else None, format_ms),
    Column("p99 ms", lambda flow: flow.delay_ms.p99 if flow.delay_ms else None, format_ms),
    Column("jitter ms", lambda flow: flow.jitter_ms, format_ms, in_terminal=False),
    Column("loss", lambda flow: flow.loss, format_loss),
    Column("at meter", lambda flow: flow.loss_by.meter if flow.loss_by else None, format_loss, in_terminal=False),
    Column("in queues", lambda flow: flow.loss_by.queue if flow.loss_by else None, format_loss, in_terminal=False),
    Column("on links", lambda flow: flow.loss_by.link if flow.loss_by else None, format_loss, in_terminal=False),
    Column("round trip ms", lambda flow: flow.rtt_ms, format_ms, in_terminal=False),
    Column("resent", lambda flow: flow.retransmits, "{:.0f}".format, in_terminal=False),
)


def transfer_columns(result: Result) -> list[Column]:
    """Those that some transfer of a result has a figure for. Times are seconds."""
    columns = (
        Column("size", lambda flow: flow.size_bytes, lambda size: format_size(round(size))),
        Column("start", lambda flow: flow.start_s, "{:.3f}".format),
        Column("waited", lambda flow: flow.waited_s, "{:.3f}".format),
        Column("took", lambda flow: flow.completion_s, format_rate),
        Column("predicted", lambda flow: flow.predicted_completion_s, format_rate),
        Column("error", completion_error, "{:+.1%}".format),
        Column("slowdown", lambda flow: slowdown_of(result, flow), "{:.2f}".format),
    )
    return with_figures(columns, result.flows)


def with_figures(columns: Sequence[Column], flows: Sequence[FlowResult]) -> list[Column]:
    """The columns that some flow has a figure for."""
    return [column for column in columns if any(column.value(flow) is not None for flow in flows)]


def completion_error(flow: FlowResult) -> float | None:
    """A transfer's measured time over its predicted one, less one."""
    if not (flow.completion_s and flow.predicted_completion_s):
        return None
    return flow.completion_s / flow.predicted_completion_s - 1


def is_overdriven(flow: FlowResult) -> bool:
    """Whether much of a flow's loss is its sender's doing."""
    return flow.protocol == "udp" and flow.loss_by is not None and flow.loss_by.meter > 0.1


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
