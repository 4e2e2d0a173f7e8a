"""`fairmeter schema`."""

import json

import click

from fairmeter.topos._scenarios._json_schema import scenario_schema


@click.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, with which editors check and complete them."""
    click.echo(json.dumps(scenario_schema(), indent=2))
