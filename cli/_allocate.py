"""`fairmeter allocate`."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import click

from fairmeter._errors import AllocationError
from fairmeter._fluid import predict_completions
from fairmeter._scenario import Scenario
from fairmeter._series import FIRST_STEP_ONLY
from fairmeter.cli._scenario_options import scenario_options, shows_bold
from fairmeter.report._allocation import Explanation, json_pieces, table_lines
from fairmeter.report._terminal import plain_stdout, warn


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Collect garbage rarely. Flows are made in bulk and all kept, so scanning them again and again is time lost."""
    thresholds = gc.get_threshold()
    gc.set_threshold(500_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@click.command()
@_rare_garbage_collection()
@scenario_options
@click.option("--explain", is_flag=True, help="Say why each flow got its rate, and check the policy's evidence.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
def allocate(scenario: Scenario, explain: bool, as_json: bool) -> None:
    """Compute each flow's rate, without running anything.

    SCENARIO is a YAML or JSON scenario file, a topology file, or a name such as sndlib/abilene. A sheet or a unit
    follows a file's name: net.xlsx,sheet=Links,unit=Gbit/s. With --explain, exits with 1 if the evidence does not hold.
    """
    allocation = scenario.allocate()
    if scenario.series:
        allocation = replace(allocation, warnings=(*allocation.warnings, FIRST_STEP_ONLY))
    for text in allocation.warnings:
        warn(text)
    explanation = Explanation.of(allocation) if explain else None
    completions = predict_completions(scenario)
    if as_json:
        allocation = replace(allocation, warnings=(*scenario.warnings, *allocation.warnings))
        for piece in json_pieces(allocation, explanation, completions):
            click.echo(piece, nl=False, color=True)  # with colour, it does not search the text for codes to strip
        click.echo()
    else:
        plain_stdout().writelines(f"{line}\n" for line in table_lines(allocation, completions, bold=shows_bold()))
        if explanation:
            print(f"\n{explanation.text()}")
    sys.stdout.flush()  # before any error
    if explanation and explanation.faults:
        raise AllocationError(f"the evidence of policy {allocation.policy} does not hold")
