"""`fairmeter allocate`."""

import json

import click

from fairmeter._scenario import Scenario
from fairmeter.cli._common import scenario_options, stdout, warn
from fairmeter.report._allocation_table import allocation_table


@click.command()
@scenario_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
def allocate(scenario: Scenario, as_json: bool) -> None:
    """Compute each flow's rate, without running anything.

    SCENARIO is a YAML or JSON scenario file, or a name such as sndlib/abilene.
    """
    allocation = scenario.allocate()
    for text in allocation.warnings:
        warn(text)
    if as_json:
        click.echo(json.dumps(allocation.to_dict(), indent=2, allow_nan=False))
    else:
        stdout().print(allocation_table(allocation), soft_wrap=True)
