"""`fairmeter doctor`."""

from __future__ import annotations

import click
from rich.text import Text

from fairmeter.cli._kernel_option import kernel_option
from fairmeter.lab._machine._doctor import examine
from fairmeter.report._terminal import stdout


@click.command()
@kernel_option
@click.option("--calibrate", is_flag=True, help="Measure again what the switches can carry. Keep the machine idle.")
def doctor(kernel: str, calibrate: bool) -> None:
    """Check that this machine can run experiments. Exits with 2 if something required is missing."""
    console = stdout()
    can_run = True
    for check in examine(kernel, afresh=calibrate):
        if check.is_fatal:
            status, colour = "MISSING", "red"
            can_run = False
        elif check.remedy:
            status, colour = "absent", "yellow"
        else:
            status, colour = "ok", "green"
        text = f"{check.subject}: {check.remedy}" if check.remedy else check.subject
        console.print(Text.assemble((f"{status:8}", colour), text), soft_wrap=True)
    if not can_run:
        console.print("\nThis machine cannot run experiments yet. `fairmeter allocate` works all the same.")
        raise SystemExit(2)
    console.print("\nThis machine can run experiments.")
