"""Runs an experiment while showing how it goes, on standard error."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from fairmeter._errors import count_of
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.cli._signals import STOP
from fairmeter.lab._clock_choice import rough_time
from fairmeter.report._terminal import rate_cell, stderr, warn

if TYPE_CHECKING:
    from collections.abc import Callable

    from fairmeter.lab import Experiment, Rates

INTERRUPTED = "interrupted: keeping what was measured; press Ctrl-C again to give that up"
PROGRESS_LINE_INTERVAL = 10.0  # seconds of wall time, after which a run in virtual time says how far it is


class Interrupted(KeyboardInterrupt):
    """A stop came during or after the traffic. `result` holds what was measured until then."""

    def __init__(self, result: Result) -> None:
        self.result = result


def run_with_progress(scenario: Scenario, experiment: Experiment, label: str | None = None) -> Result:
    """Show allocated beside measured as the run goes. Once traffic flows, a stop raises `Interrupted`."""
    console = stderr()
    planning_warnings = list(experiment.warnings)
    for text in planning_warnings:
        warn(text)
    if experiment.kernel_choice:
        console.print(experiment.kernel_choice, soft_wrap=True)
    if experiment.clock == "virtual":
        console.print(f"this will take about {rough_time(experiment.wall_seconds_left())}")
    switches = count_of(len(scenario.network.switches), "switch", "switches")
    links = count_of(len(scenario.network.links), "link")
    flows = count_of(len(scenario.flows), "flow")
    console.print(f"{label or scenario.policy}: building {switches} and {links} for {flows}", soft_wrap=True)
    with ExitStack() as until_closed, experiment:
        for text in experiment.warnings[len(planning_warnings) :]:
            warn(text)
        experiment.start()
        stop_signals = until_closed.enter_context(STOP.deferring())
        with _display(console, experiment, sum(bool(flow.size) for flow in scenario.flows)) as show:

            def watch(now: float) -> None:
                if stop_signals:
                    raise StopWaiting
                show(now)

            with suppress(StopWaiting):
                experiment.wait_until(experiment.duration, watch)
        if stop_signals:
            console.print(INTERRUPTED)
        result = experiment.stop()
    for text in result.notes:
        if text not in (*experiment.warnings, *scenario.warnings):
            warn(text)
    if stop_signals:
        raise Interrupted(result)
    return result


class StopWaiting(Exception):
    """Ends the wait for the traffic."""


@contextmanager
def _display(console: Console, experiment: Experiment, transfers: int) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the time. It redraws a table on a terminal, and elsewhere prints lines."""
    step = 1.0 if console.is_terminal else max(2.0, experiment.duration / 20)
    due = 0.0 if console.is_terminal else step
    errors: set[str] = set()
    is_virtual = experiment.clock == "virtual"
    wall_step = 1.0 if console.is_terminal else PROGRESS_LINE_INTERVAL
    wall_due = time.monotonic() + wall_step
    rates: Mapping[str, Rates] = {}
    state = ""

    def ask_lab() -> None:
        """Only at set times of the run, so that one in virtual time is the same on every machine."""
        nonlocal rates, state
        for text in sorted(set(experiment.errors()) - errors):
            errors.add(text)
            console.print(f"error: {text}", style="red", soft_wrap=True)
        rates = experiment.rates()
        state = f": {_totals(rates)}"
        if transfers:  # they come and go too quickly for a second's rates to add up
            state = f": {len(experiment.ended_transfers())} of {transfers} transfers have ended"

    def show(now: float) -> None:
        nonlocal due, wall_due
        if now >= due:
            due += step
            ask_lab()
            seconds = f"{now:.0f}"
        elif is_virtual and time.monotonic() >= wall_due:
            seconds = f"{now:.1f}"
        else:
            return
        wall_due = time.monotonic() + wall_step
        line = f"{seconds} s{state}" if transfers else f"{seconds} of {experiment.duration:g} s{state}"
        if is_virtual:
            line += f"; about {rough_time(experiment.wall_seconds_left())} left"
        if console.is_terminal:
            live.update(Group(_bars(rates, console.height - 5), Text(line)), refresh=True)
        else:
            console.print(line, soft_wrap=True)

    if not console.is_terminal:
        bound = "at most " if transfers else ""
        console.print(f"traffic runs for {bound}{experiment.duration:g} s")
        yield show
    else:
        with Live(console=console, transient=True, auto_refresh=False) as live:
            yield show


def _totals(rates: Mapping[str, Rates]) -> str:
    def total(values: list[float | None]) -> str:
        return rate_cell(None if None in values else sum(filter(None, values)))

    allocated = total([flow.allocated for flow in rates.values()])
    measured = total([flow.measured for flow in rates.values()])
    return f"{count_of(len(rates), 'flow')}, allocated {allocated}, measured {measured} Mbit/s"


def _bars(rates: Mapping[str, Rates], rows: int) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column("flow", no_wrap=True, max_width=32)
    table.add_column("allocated", justify="right")
    table.add_column("measured", justify="right")
    table.add_column("")
    top = max((rate for flow in rates.values() for rate in flow if rate), default=1.0)
    for name, flow in list(rates.items())[: max(1, rows)]:
        bar = ProgressBar(top, flow.measured or 0, width=24, complete_style="cyan", finished_style="cyan")
        table.add_row(Text(name), rate_cell(flow.allocated), rate_cell(flow.measured), bar)
    return table
