"""`fairmeter plugin-path`."""

import sys

import click

from fairmeter.lab.mn._plugin import PLUGIN_FILE


@click.command("plugin-path")
@click.option("--python", is_flag=True, help="Print the Python under which mn can load it instead.")
def plugin_path(python: bool) -> None:
    """Print the path of the file for `mn --custom`."""
    click.echo(sys.executable if python else PLUGIN_FILE)
