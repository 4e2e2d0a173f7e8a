"""`fairmeter doctor`."""

from __future__ import annotations

import click
from rich.text import Text

from fairmeter.cli._common import stdout
from fairmeter.lab._machine import checks


@click.command()
def doctor() -> None:
    """Check that this machine can run experiments. Exits with 2 if something required is missing."""
    console, found = stdout(), checks()
    for check in found:
        mark = ("ok", "green") if not check.remedy else ("MISSING", "red") if check.required else ("absent", "yellow")
        line = Text.assemble((f"{mark[0]:8}", mark[1]), check.subject, check.remedy and f": {check.remedy}")
        console.print(line, soft_wrap=True)
    if any(check.remedy and check.required for check in found):
        console.print("\nThis machine cannot run experiments yet. `fairmeter allocate` works all the same.")
        raise SystemExit(2)
    console.print("\nThis machine can run experiments.")
