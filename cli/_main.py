"""The command group: finds subcommands, and turns errors into messages and exit statuses."""

from __future__ import annotations

import gc
import os
import sys
import threading
from importlib import import_module
from types import ModuleType
from typing import Any

import click

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter.cli._signals import STOP, enforce_stop_deadline, ignore_lost_output

# Each command's module and one-line help. Modules are imported only when their command runs.
COMMANDS = {
    "allocate": ("_allocate", "Compute each flow's rate, without running anything."),
    "run": ("_run", "Enforce an allocation in Mininet, and measure what each flow gets."),
    "compare": ("_compare", "Run one scenario under several policies, and write a report."),
    "report": ("_report", "Rebuild the report, and export figures and data, from stored results."),
    "sweep": ("_sweep", "Run a grid of experiments, here or on a cluster, and report means with intervals."),
    "whatif": ("_whatif", "Rank links by what their failure costs, or by what more capacity gives."),
    "polytope": ("_polytope", "Show every combination of a few flows' rates that some routing can carry."),
    "cover": ("_cover", "Give GMA's cover of a topology: how much of it each switch has a guarantee to."),
    "mn": ("_mn", "Run Mininet's mn, or a Mininet script, with the plugin, in a private lab."),
    "plugin-path": ("_plugin_path", "Print the path of the file for `mn --custom`."),
    "policies": ("_policies", "List the policies and their options."),
    "reproduce": ("_reproduce", "Rerun a paper's experiments, and set its claims beside our figures."),
    "schema": ("_schema", "Print the JSON Schema of scenario files, for editors."),
    "controller": ("_controller", "Enforce an allocation on bridges of your own, with an HTTP API."),
    "status": ("_status", "Show a running controller's health, flows and busiest links."),
    "doctor": ("_doctor", "Check that this machine can run experiments."),
}


def _import_frozen(name: str) -> ModuleType:
    """Import a module, and exempt the objects that this creates from garbage collection, now and at exit."""
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _say_interrupted() -> None:
    click.echo("interrupted", err=True)


class _Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        is_main_thread = threading.current_thread() is threading.main_thread()
        if is_main_thread and not args and kwargs.keys() <= {"prog_name"}:
            # Run as a program, not called by another. The controller has exactly one child, which users may count on.
            ignore_lost_output()
            enforce_stop_deadline(sentinel=sys.argv[1:2] != ["controller"])
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = _import_frozen(f"fairmeter.cli.{COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            from fairmeter.cli._progress_log import showing_progress  # which --help can do without

            with STOP.handling_signals(), STOP.on_interrupt(_say_interrupted), showing_progress():
                result = super().invoke(ctx)
                sys.stdout.flush()
            return result
        except FairmeterError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError | PrerequisiteError) else 1)
        except KeyboardInterrupt:
            ctx.exit(STOP.status)
        except BrokenPipeError:
            # Python flushes standard output once more on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(141)


@click.group("fairmeter", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fairmeter", message="fairmeter %(version)s")
def main() -> None:
    """Share a network's bandwidth by a rule, and find out what each flow really gets.

    Exit status: 0 done; 1 the run failed or is not valid; 2 bad input or a missing prerequisite;
    130, 143 or 129 stopped by Ctrl-C, SIGTERM or a closed terminal.
    """
