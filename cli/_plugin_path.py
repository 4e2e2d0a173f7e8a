"""`fairmeter plugin-path`."""

import sys
from pathlib import Path

import click

PLUGIN_FILE = Path(__file__).absolute().parent / "mn_plugin" / "custom.py"


@click.command("plugin-path")
@click.option("--python", is_flag=True, help="Print the Python under which mn can load it instead.")
def plugin_path(python: bool) -> None:
    """Print the path of the file for `mn --custom`."""
    click.echo(sys.executable if python else PLUGIN_FILE)
