"""Runs the real `mn`, or a user's script, inside the private lab."""

from __future__ import annotations

import runpy
import sys
from pathlib import Path
from typing import NoReturn

import click
import mininet.clean
from mininet.net import Mininet

_networks: list[object] = []  # those that have been begun


def _in_place_of_cleanup(*_: object) -> None:
    """Mininet's clean-up deletes files in /tmp and ~/.ssh/mn, which are the user's. The lab needs none."""


def _end_mn() -> NoReturn:
    """`mn` cleans up after it has reported an exception, and would then exit with 0."""
    error = sys.exc_info()[1]
    if error is None:
        click.echo("nothing to clean up: a private lab ends with its command", err=True)
        sys.exit(0)
    if isinstance(error, KeyboardInterrupt):
        sys.exit(130)
    sys.exit(1 if _networks else 2)  # `mn` begins its network once it has understood its arguments


def main() -> None:
    """Take the kind of program, `mn` or `script`, then its path and its arguments."""
    kind, sys.argv = sys.argv[1], sys.argv[2:]
    Mininet.init = classmethod(_networks.append)  # Mininet's own would raise limits of the whole machine
    mininet.clean.Cleanup.cleanup = _in_place_of_cleanup
    mininet.clean.cleanup = _end_mn if kind == "mn" else _in_place_of_cleanup
    if kind == "script":
        sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except KeyboardInterrupt:
        sys.exit(130)
