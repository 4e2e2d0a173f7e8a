"""`fairmeter mn`."""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path

import click

from fairmeter._child import python_command
from fairmeter._errors import InputError, PrerequisiteError
from fairmeter.cli._kernel_option import kernel_option
from fairmeter.cli._plugin_path import PLUGIN_FILE
from fairmeter.cli.mn_plugin._needs import needs_of, output_folders
from fairmeter.lab._machine import choose_kernel, run_privately


@click.command(
    context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False, "help_option_names": ["--help"]}
)
@kernel_option
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def mn(kernel: str, arguments: tuple[str, ...]) -> None:
    """Run Mininet's mn with the plugin loaded and chosen, in a private lab.

    ARGUMENTS are mn's own, which -h lists; or a Python script that uses Mininet, and its arguments.
    --kernel comes before them.

    \b
        fairmeter mn --topo torus,3,3 --link tc,bw=10 --test pingall
        fairmeter mn --topo dumbbell,3 --controller fairmeter,policy=tokens
        fairmeter mn my_script.py
    """
    if arguments and not arguments[0].startswith("-"):
        if not Path(arguments[0]).is_file():
            raise InputError(f"{arguments[0]}: no such script; mn's own arguments start with --")
        program = ["script", *arguments]
    else:
        # A later --switch wins, but controllers add up. mn takes any unambiguous start of an option's name.
        names = (argument.partition("=")[0] for argument in arguments)
        chosen = any(len(name) > 3 and "--controller".startswith(name) for name in names)
        ours = ["--custom", str(PLUGIN_FILE), "--switch", "fairmeter", *([] if chosen else ["--controller=fairmeter"])]
        program = ["mn", _find_mn(), *ours, *arguments]
    taken = choose_kernel(kernel, needs := needs_of(arguments))
    if needs and taken.reason:
        click.echo(taken.reason, err=True)
    command = [*python_command("fairmeter.cli.mn_plugin._launch"), *program]
    raise SystemExit(run_privately(command, taken, output_folders(arguments)))


def _find_mn() -> str:
    """The script that came with the Mininet that this Python imports, or else the system's."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)]
    if found := shutil.which("mn", path=os.pathsep.join(folders)):
        return found
    raise PrerequisiteError("mn not found: sudo apt install mininet")
