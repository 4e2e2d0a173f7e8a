"""Defines each figure of a report once, with its format, for the terminal, the page and the charts alike.

A `FlowColumn` is a figure of one flow, and a `Metric` one of a whole run. Those about delay, loss and flow
completion time are called QoS here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from rich.text import Text

from fairmeter._phases import PhaseSummary, describe_failures, phase_key, summarize_phases
from fairmeter._result import FlowResult, Result
from fairmeter._summary import Summary, coverage_notes, is_averaged, slowdown_of
from fairmeter.report._comparison import Comparison, PolicyRun
from fairmeter.report._terminal import aligned, format_loss, format_ms, format_rate, format_size, printable

_FLOOD_NOTE = (
    "A flood has no demand, or is overdriven. Its delay and loss are those of its excess and say nothing of an "
    "application, so summaries leave them out."
)
_OVERDRIVEN_NOTE = "A UDP sender that offers more than its allocation loses the rest at its meter."
_OVERDRIVEN_LOSS = 0.1  # the share of a UDP flow's packets that its meter must drop for that note to be shown
_TIE_TOLERANCE = 0.005  # a run cannot resolve a smaller relative difference
_MAX_FAILURES = 5  # of links, that are named beside the figures
_MAX_PROBLEMS = 3  # that the terminal lists for each run

_Format = Callable[[float], str]
_format_factor: _Format = "{:.2f}".format


@dataclass(frozen=True)
class FlowColumn:
    """A figure of each flow. Its `value` is None where it is unknown. The terminal has room for only some columns."""

    title: str
    value: Callable[[FlowResult], float | None]
    format: _Format
    in_terminal: bool = True

    def text(self, flow: FlowResult) -> str:
        """Write a flow's figure, or a dash."""
        value = self.value(flow)
        return "-" if value is None else self.format(value)


_QOS_COLUMNS = (
    FlowColumn("delay ms", lambda flow: flow.delay_ms.median if flow.delay_ms else None, format_ms),
    FlowColumn("p99 ms", lambda flow: flow.delay_ms.p99 if flow.delay_ms else None, format_ms),
    FlowColumn("jitter ms", lambda flow: flow.jitter_ms, format_ms, in_terminal=False),
    FlowColumn("loss", lambda flow: flow.loss, format_loss),
    FlowColumn("at meter", lambda flow: flow.loss_by.meter if flow.loss_by else None, format_loss, in_terminal=False),
    FlowColumn("in queues", lambda flow: flow.loss_by.queue if flow.loss_by else None, format_loss, in_terminal=False),
    FlowColumn("on links", lambda flow: flow.loss_by.link if flow.loss_by else None, format_loss, in_terminal=False),
    FlowColumn("round trip ms", lambda flow: flow.rtt_ms, format_ms, in_terminal=False),
    FlowColumn("resent", lambda flow: flow.retransmits, "{:.0f}".format, in_terminal=False),
)


def qos_columns(flows: Sequence[FlowResult]) -> list[FlowColumn]:
    """Return the columns of delay and loss for which some flow has a figure."""
    return _columns_with_data(_QOS_COLUMNS, flows)


def transfer_columns(result: Result) -> list[FlowColumn]:
    """Return the columns of size and completion for which some transfer has a figure. Times are seconds."""
    columns = (
        FlowColumn("size", lambda flow: flow.size_bytes, lambda size: format_size(round(size))),
        FlowColumn("start", lambda flow: flow.start_s, "{:.3f}".format),
        FlowColumn("waited", lambda flow: flow.waited_s, "{:.3f}".format),
        FlowColumn("took", lambda flow: flow.completion_s, format_rate),
        FlowColumn("predicted", lambda flow: flow.predicted_completion_s, format_rate),
        FlowColumn("error", completion_error, "{:+.1%}".format),
        FlowColumn("slowdown", lambda flow: slowdown_of(result, flow), _format_factor),
    )
    return _columns_with_data(columns, result.flows)


def _columns_with_data(columns: Sequence[FlowColumn], flows: Sequence[FlowResult]) -> list[FlowColumn]:
    return [column for column in columns if any(column.value(flow) is not None for flow in flows)]


def completion_error(flow: FlowResult) -> float | None:
    """Return the relative error of a transfer's measured completion time against the predicted one."""
    if not flow.completion_s or not flow.predicted_completion_s:
        return None
    return flow.completion_s / flow.predicted_completion_s - 1


def sender_notes(flows: Sequence[FlowResult]) -> list[str]:
    """Return what a reader of some flows' delay and loss should know of their senders."""
    notes = []
    if any(flow.flood for flow in flows):
        notes.append(_FLOOD_NOTE)
    if any(_is_overdriven(flow) and not flow.flood for flow in flows):
        notes.append(_OVERDRIVEN_NOTE)
    return notes


def _is_overdriven(flow: FlowResult) -> bool:
    """Tell whether a flow loses much at its meter, because its sender offers more than the allocation."""
    return flow.protocol == "udp" and flow.loss_by is not None and flow.loss_by.meter > _OVERDRIVEN_LOSS


def has_floors(flows: Sequence[FlowResult]) -> bool:
    """Tell whether the flows ran under `lend`, where an allocation is a floor."""
    return any(flow.floor_mbps is not None for flow in flows)


@dataclass(frozen=True)
class Metric:
    """A figure of a whole run.

    Attributes:
        field: its name in `Summary`.
        title: its name on the page and in charts, where `unit` stands beneath it.
        heading: its shorter name in the terminal.
        detail: gives a few words to put beside it, such as the name of the worst-off flow.
        ranked: whether more is better, so that the highest is marked.
        min_axis: the value to which its bars' axis reaches at least.
    """

    field: str
    title: str
    heading: str
    unit: str
    format: _Format
    detail: Callable[[Summary], str | None] = lambda _: None
    ranked: bool = False
    min_axis: float = 0.0

    def value(self, run: PolicyRun) -> float | None:
        """Return its value in a run, or None if that is unknown."""
        value: float | None = getattr(run.summary, self.field)
        return value

    def text(self, run: PolicyRun) -> str:
        """Write its value in a run, or a dash."""
        value = self.value(run)
        return "-" if value is None else self.format(value)

    def full_scale(self, runs: Sequence[PolicyRun]) -> float:
        """Return the value of a full bar. It is never zero."""
        highest = max([self.min_axis, *filter(None, map(self.value, runs))])
        return highest if highest > 0 else 1.0

    def leaders(self, runs: Sequence[PolicyRun]) -> list[str]:
        """Return the labels of the sound runs that have the highest value, unless that is all of them."""
        candidates = {run.label: self.value(run) for run in runs if run.sound}
        values = {label: value for label, value in candidates.items() if value is not None}
        if not self.ranked or not values:
            return []
        threshold = max(values.values()) * (1 - _TIE_TOLERANCE)
        best = [label for label, value in values.items() if value >= threshold]
        return best if len(best) < len(values) else []


def _detail(word: str, field: str, format_value: _Format) -> Callable[[Summary], str | None]:
    """Make a `Metric.detail` that writes another field of the summary after a word."""

    def write_detail(summary: Summary) -> str | None:
        value = getattr(summary, field)
        return None if value is None else f"{word} {format_value(value)}"

    return write_detail


RATE_METRICS = (
    Metric("total_mbps", title="Total throughput", heading="total", unit="Mbit/s", format=format_rate, ranked=True),
    Metric(
        "worst_mbps",
        title="Worst-off flow",
        heading="worst flow",
        unit="Mbit/s",
        format=format_rate,
        detail=lambda summary: summary.worst_flow,
        ranked=True,
    ),
    Metric(
        "jain",
        title="Jain's index",
        heading="Jain",
        unit="1 is equal rates",
        format="{:.3f}".format,
        ranked=True,
        min_axis=1,
    ),
    Metric(
        "busiest_load",
        title="Busiest link",
        heading="busiest link",
        unit="of capacity",
        format="{:.1%}".format,
        detail=lambda summary: summary.busiest_link,
        min_axis=1,
    ),
)
DEMAND_METRICS = (
    Metric(
        "satisfied",
        title="Satisfied",
        heading="satisfied",
        unit="of the demand",
        format="{:.1%}".format,
        ranked=True,
        min_axis=1,
    ),
    Metric(
        "demand_utilization",
        title="Before throttling",
        heading="unthrottled",
        unit="busiest link, of capacity",
        format="{:.1%}".format,
        detail=_detail("peak", "peak_demand_utilization", "{:.1%}".format),
        min_axis=1,
    ),
    Metric(
        "rerouted",
        title="Rerouted",
        heading="rerouted",
        unit="of the traffic, per change",
        format="{:.1%}".format,
        min_axis=0.1,
    ),
)
ENFORCEMENT_ERROR = Metric(
    "worst_error",
    title="Enforcement error",
    heading="worst error",
    unit="worst flow",
    format="{:.2%}".format,
    detail=_detail("median", "median_error", "{:.2%}".format),
    min_axis=0.05,
)
QOS_METRICS = (
    Metric("median_delay_ms", title="Delay", heading="delay ms", unit="ms, median flow", format=format_ms),
    Metric("p99_delay_ms", title="Worst delay", heading="worst p99 ms", unit="ms, highest p99", format=format_ms),
    Metric("mean_loss", title="Loss", heading="loss", unit="mean of the flows", format=format_loss, min_axis=0.01),
    Metric(
        "mean_completion_s",
        title="Completion",
        heading="completion s",
        unit="s, mean",
        format=format_rate,
        detail=_detail("p99", "p99_completion_s", format_rate),
    ),
    Metric(
        "mean_slowdown",
        title="Slowdown",
        heading="slowdown",
        unit="mean",
        format=_format_factor,
        detail=_detail("p99", "p99_slowdown", _format_factor),
    ),
)


def main_metrics(runs: Sequence[PolicyRun]) -> Sequence[Metric]:
    """Return the metrics of rates and, if some run had traffic, the enforcement error."""
    if any(run.result.traffic for run in runs):
        return (*RATE_METRICS, ENFORCEMENT_ERROR)
    return RATE_METRICS


def demand_metrics(runs: Sequence[PolicyRun]) -> list[Metric]:
    """Return the metrics of demands and of changing paths that some run has."""
    return [metric for metric in DEMAND_METRICS if any(metric.value(run) is not None for run in runs)]


def qos_metrics(runs: Sequence[PolicyRun]) -> list[Metric]:
    """Return the metrics of delay, loss and completion that some run has."""
    return [metric for metric in QOS_METRICS if any(metric.value(run) is not None for run in runs)]


METRIC_GROUPS: dict[str, Callable[[Sequence[PolicyRun]], Sequence[Metric]]] = {
    "": main_metrics,
    "-demand": demand_metrics,
    "-felt": qos_metrics,
}
"""What gives the metrics of each table, by the ending of its file's name. A sweep's report shows them all."""


def describe_basis(runs: Sequence[PolicyRun]) -> str:
    """Say in a few words where the runs' rates come from."""
    if not any(run.result.traffic for run in runs):
        return "allocated, not measured"
    if all(run.result.traffic for run in runs):
        return "measured at the receivers"
    return "partly measured and partly only allocated"


def describe_coverage(runs: Sequence[PolicyRun]) -> str:
    """Say what time the runs' figures cover. It is empty for a lone allocation."""
    labels_by_note: dict[str, list[str]] = {}
    for run in runs:
        for note in coverage_notes(run.result):
            labels_by_note.setdefault(note, []).append(run.label)
    sentences = []
    if any(is_averaged(run.result) for run in runs):
        sentences.append("Figures cover the whole run, and a flow's rate is its mean while it sends.")
    for note, labels in labels_by_note.items():
        sentence = note if len(labels) == len(runs) else f"under {', '.join(labels)}, {note}"
        sentences.append(f"{sentence[0].upper()}{sentence[1:]}.")
    return " ".join(sentences)


def phase_columns(phases: Sequence[PhaseSummary]) -> dict[str, list[str]]:
    """Write the times and the figures of some phases, by heading."""
    columns = {"phase, s": [f"{phase.start_s:.1f} to {phase.end_s:.1f}" for phase in phases]}
    for metric in RATE_METRICS:
        if metric.field in PhaseSummary._fields:
            values = [getattr(phase, metric.field) for phase in phases]
            columns[metric.heading] = ["-" if value is None else metric.format(value) for value in values]
    return columns


def compared_phases(runs: Iterable[PolicyRun]) -> dict[str, list[str]]:
    """Write the main phases of several runs by heading, in order of time. It is empty if they have none."""
    rows = [(run.label, phase) for run in runs for phase in summarize_phases(run.result)]
    rows = sorted((row for row in rows if row[1].total_mbps is not None), key=lambda row: phase_key(row[1]))
    if not rows:
        return {}
    columns = phase_columns([phase for _, phase in rows])
    return {"phase, s": columns.pop("phase, s"), "policy": [label for label, _ in rows], **columns}


def failure_lines(result: Result) -> list[str]:
    """Return a sentence for each of the first few times that a link was down, and a count of the rest."""
    failures = describe_failures(result)
    lines = [f"The {text}." for text in failures[:_MAX_FAILURES]]
    if len(failures) > _MAX_FAILURES:
        lines.append(f"There are {len(failures) - _MAX_FAILURES} more failures.")
    return lines


def describe_scale(runs: Sequence[PolicyRun]) -> str:
    """Return a sentence if the runs' rates are not the scenario's own, and otherwise nothing."""
    scales = sorted({run.result.scale for run in runs})
    if all(scale == 1 for scale in scales):
        return ""
    factors = " or ".join(f"{scale:g}" for scale in scales)
    return f"All rates are scaled by {factors}."


def control_delay_note(result: Result) -> str:
    """Return what the waits and outages of a run in virtual time rest on. It is empty if the run has none."""
    delay = result.settings.get("control_delay")
    if delay is None or not (result.events or any(flow.size_bytes for flow in result.flows)):
        return ""
    return (
        "Waits for the controller, times to install and outages rest on --control-delay: "
        f"in virtual time, the controller was charged {1000 * delay:g} ms for each change."
    )


def comparison_table(comparison: Comparison) -> Text:
    """Lay out the metrics for the terminal, with a row for each policy, and then whatever went wrong."""
    runs = comparison.runs
    failures = comparison.failures
    labels = [run.label for run in runs]
    dashes = ["-"] * len(failures)
    numbers = {metric.heading: [*map(metric.text, runs), *dashes] for metric in main_metrics(runs)}
    statuses = [run.status for run in runs] + ["FAILED"] * len(failures)
    table = aligned({"policy": [*labels, *failures], **numbers, "status": statuses}, right=numbers)
    for metrics in (demand_metrics(runs), qos_metrics(runs)):
        columns = {metric.heading: list(map(metric.text, runs)) for metric in metrics}
        if columns:
            table.append("\n\n").append(aligned({"policy": labels, **columns}, right=columns))
    if phases := compared_phases(runs):
        table.append("\n\nSteady phases:\n").append(aligned(phases, right=phases.keys() - {"policy"}))

    if runs:
        table.append(f"\n\nRates are Mbit/s, {describe_basis(runs)}. {describe_scale(runs)}".rstrip())
        for line in filter(None, [describe_coverage(runs), *failure_lines(runs[0].result)]):
            table.append(f"\n{printable(line)}")
    if runs and runs[0].summary.transfers and (note := control_delay_note(runs[0].result)):
        table.append(f"\n{note}")
    if any(run.summary.transfers and not run.result.traffic for run in runs):
        table.append("\nCompletion times are predicted.")
    for run in runs:
        if run.summary.unfinished:
            fate = "did not end" if run.result.traffic else "have no predicted end"
            line = f"{run.label}: {run.summary.unfinished} of {run.summary.transfers} transfers {fate}"
            table.append(f"\n{line}", style="yellow")
    faults = [f"{run.label} is NOT VALID: {problem}" for run in runs for problem in run.result.problems[:_MAX_PROBLEMS]]
    faults += [f"{label} FAILED: {reason}" for label, reason in failures.items()]
    for line in faults:
        table.append(f"\n{printable(line)}", style="red")
    return table
