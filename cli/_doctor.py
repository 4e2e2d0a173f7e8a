"""`fairmeter doctor`."""

from __future__ import annotations

import click
from rich.text import Text

from fairmeter.cli._kernel_option import kernel_option
from fairmeter.lab._machine import examine
from fairmeter.report._terminal import stdout


@click.command()
@kernel_option
@click.option("--calibrate", is_flag=True, help="Measure again what the switches can carry. Keep the machine idle.")
def doctor(kernel: str, calibrate: bool) -> None:
    """Check that this machine can run experiments. Exits with 2 if something required is missing."""
    console, able = stdout(), True
    for check in examine(kernel, afresh=calibrate):
        mark = ("ok", "green") if not check.remedy else ("MISSING", "red") if check.required else ("absent", "yellow")
        line = Text.assemble((f"{mark[0]:8}", mark[1]), check.subject, check.remedy and f": {check.remedy}")
        console.print(line, soft_wrap=True)
        able = able and not (check.remedy and check.required)
    if not able:
        console.print("\nThis machine cannot run experiments yet. `fairmeter allocate` works all the same.")
        raise SystemExit(2)
    console.print("\nThis machine can run experiments.")
