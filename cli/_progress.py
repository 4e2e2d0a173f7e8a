"""Runs an experiment while showing how it goes, on standard error."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from fairmeter._results import Result
from fairmeter._scenarios import Scenario
from fairmeter.cli._stopping import STOP
from fairmeter.report._result_table import rate_cell
from fairmeter.report._terminal import stderr, warn

if TYPE_CHECKING:
    from collections.abc import Callable

    from fairmeter.lab import Experiment, Rates


class Interrupted(KeyboardInterrupt):
    """A stop came during or after the traffic. `result` holds what was measured until then."""

    def __init__(self, result: Result) -> None:
        self.result = result


def run_with_progress(scenario: Scenario, experiment: Experiment, label: str | None = None) -> Result:
    """Show allocated beside measured as the run goes. Once traffic flows, a stop raises `Interrupted`."""
    console, network = stderr(), scenario.network
    for text in (said := list(experiment.warnings)):
        warn(text)
    if experiment.kernel_choice:
        console.print(experiment.kernel_choice, soft_wrap=True)
    switches, links, flows = len(network.switches), len(network.links), len(scenario.flows)
    console.print(
        f"{label or scenario.policy}: building {switches} switch{'es' * (switches != 1)} "
        f"and {links} link{'s' * (links != 1)} for {flows} flow{'s' * (flows != 1)}",
        soft_wrap=True,
    )
    with ExitStack() as until_closed, experiment:
        for text in experiment.warnings[len(said) :]:
            warn(text)
        experiment.start()
        pressed = until_closed.enter_context(STOP.noted())
        with _display(console, experiment, sum(bool(flow.size) for flow in scenario.flows)) as show:

            def watch(now: float) -> None:
                if pressed:
                    raise _Enough
                show(now)

            with suppress(_Enough):
                experiment.wait_until(experiment.duration, watch)
        if pressed:
            console.print("interrupted: keeping what was measured; press Ctrl-C again to give that up")
        result = experiment.stop()
    for text in result.notes:
        if text not in (*experiment.warnings, *scenario.warnings):
            warn(text)
    if pressed:
        raise Interrupted(result)
    return result


class _Enough(Exception):
    """Ends the wait for the traffic."""


@contextmanager
def _display(console: Console, experiment: Experiment, transfers: int) -> Iterator[Callable[[float], None]]:
    """A function to call with the time. It redraws a table on a terminal, and elsewhere prints a line at times."""
    step = 1.0 if console.is_terminal else max(2.0, experiment.duration / 20)
    due = 0.0 if console.is_terminal else step
    errors: set[str] = set()

    def show(now: float) -> None:
        nonlocal due
        if now < due:
            return
        due += step
        for text in sorted(set(experiment.errors()) - errors):
            errors.add(text)
            console.print(f"error: {text}", style="red", soft_wrap=True)
        rates = experiment.rates()
        line = f"{now:.0f} of {experiment.duration:g} s: {_totals(rates)}"
        if transfers:  # they come and go too quickly for a second's rates to add up
            line = f"{now:.0f} s: {len(experiment.ended_transfers())} of {transfers} transfers have ended"
        if console.is_terminal:
            live.update(Group(_bars(rates, console.height - 5), Text(line)), refresh=True)
        else:
            console.print(line, soft_wrap=True)

    if not console.is_terminal:
        console.print(f"traffic runs for {'at most ' * bool(transfers)}{experiment.duration:g} s")
        yield show
    else:
        with Live(console=console, transient=True, auto_refresh=False) as live:
            yield show


def _totals(rates: Mapping[str, Rates]) -> str:
    def total(values: list[float | None]) -> str:
        return rate_cell(None if None in values else sum(filter(None, values)))

    allocated, measured = (
        total([own.allocated for own in rates.values()]),
        total([own.measured for own in rates.values()]),
    )
    return f"{len(rates)} flow{'s' * (len(rates) != 1)}, allocated {allocated}, measured {measured} Mbit/s"


def _bars(rates: Mapping[str, Rates], rows: int) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column("flow", no_wrap=True, max_width=32)
    table.add_column("allocated", justify="right")
    table.add_column("measured", justify="right")
    table.add_column("")
    top = max((rate for own in rates.values() for rate in own if rate), default=1.0)
    for name, own in list(rates.items())[: max(1, rows)]:
        bar = ProgressBar(top, own.measured or 0, width=24, complete_style="cyan", finished_style="cyan")
        table.add_row(Text(name), rate_cell(own.allocated), rate_cell(own.measured), bar)
    return table
