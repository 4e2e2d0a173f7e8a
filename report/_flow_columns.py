"""A flow's delay, loss and completion as columns, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fairmeter._results import FlowResult, Result, slowdown_of
from fairmeter.report._allocation_table import format_rate, format_size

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
