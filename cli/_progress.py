"""Runs an experiment while showing how it goes, on standard error."""

from __future__ import annotations

from rich.progress import BarColumn, Progress, TextColumn

from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.cli._common import stderr, warn
from fairmeter.lab import Experiment, Settings


def run_with_progress(scenario: Scenario, settings: Settings, experiment: Experiment) -> Result:
    """Show a bar on a terminal, and plain lines elsewhere. Warnings are printed as they become known."""
    console, network = stderr(), scenario.network
    console.print(
        f"{scenario.policy}: building {len(network.switches)} switches and {len(network.links)} links "
        f"for {len(scenario.flows)} flows",
        soft_wrap=True,
    )
    with experiment:
        for text in experiment.warnings:
            warn(text)
        columns = TextColumn("traffic"), BarColumn(), TextColumn("{task.completed:.0f} of {task.total:g} s")
        if not console.is_terminal:
            console.print(f"traffic runs for {settings.duration:g} s")
        with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("", total=settings.duration)
            result = experiment.finish(lambda now: bar.update(task, completed=now))
    for text in result.notes:
        if text not in (*experiment.warnings, *scenario.warnings):
            warn(text)
    return result
