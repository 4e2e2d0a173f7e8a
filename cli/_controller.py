"""`fairmeter controller`."""

from pathlib import Path

import click

from fairmeter.controller._interface import RemoteController, require_runtime
from fairmeter.controller.service import (
    changes,
    clear_bridges,
    load_config,
    log_to_stderr,
    notes,
    run,
    starting_state,
    summarise,
)
from fairmeter.report._terminal import stdout, warn


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Validate CONFIG and show what it would change, without changing anything.")
@click.option("--remove-queues", is_flag=True, help="Take the queues that it made off CONFIG's bridges, and exit.")
@click.option(
    "--runtime", type=click.Choice(["os-ken", "ryu"]), default="os-ken", show_default=True, help="What runs the app."
)
def controller(config: Path, check: bool, remove_queues: bool, runtime: str) -> None:
    """Enforce an allocation on Open vSwitch bridges of your own, with an HTTP API.

    CONFIG is a YAML or JSON file that gives the switches, links and hosts; see docs/deployment.md. SIGHUP
    reloads it. When the controller stops, the switches keep their rules, meters and queues, except with
    `forwarding: existing`.
    """
    if check:
        _check(config)
        return
    if remove_queues:
        cleared = clear_bridges(load_config(config))
        stdout().print(f"removed the queues of {', '.join(cleared)}" if cleared else "there are none", soft_wrap=True)
        return
    require_runtime(runtime)
    log_to_stderr()
    run(config, lambda listener: RemoteController(listener, runtime))


def _check(path: Path) -> None:
    desired = starting_state(load_config(path))
    for note in notes(desired):
        warn(note)
    stored = desired.stored
    lines = list(changes(stored.applied, summarise(desired)))
    if not stored.applied:
        verdict = "Nothing has been applied yet. It would set up (rates in Mbit/s):"
    elif lines:
        verdict = f"Against revision {stored.revision}, it would change (rates in Mbit/s):"
    else:
        verdict = f"It would change nothing in revision {stored.revision}."
    stdout().print("\n".join([f"{path} is valid. {verdict}", *lines]), soft_wrap=True)
