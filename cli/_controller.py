"""`fairmeter controller`."""

from pathlib import Path

import click

from fairmeter.controller._supervisor import EngineProcess, require_runtime
from fairmeter.controller.service._config import load_config
from fairmeter.controller.service._desired import describe_changes, load_desired_state
from fairmeter.controller.service._log import log_to_stderr
from fairmeter.controller.service._run import clear_bridges, run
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
    elif remove_queues:
        _remove_queues(config)
    else:
        require_runtime(runtime)
        log_to_stderr()
        run(config, lambda listener: EngineProcess(listener, runtime))


def _check(path: Path) -> None:
    """Validate a configuration with its store, and print what it would change."""
    desired = load_desired_state(load_config(path))
    for warning in desired.warnings:
        warn(warning)
    stored = desired.stored
    changes = list(describe_changes(stored.applied, desired.summarize()))
    if not stored.applied:
        verdict = "Nothing has been applied yet. It would set up (rates in Mbit/s):"
    elif changes:
        verdict = f"Against revision {stored.revision}, it would change (rates in Mbit/s):"
    else:
        verdict = f"It would change nothing in revision {stored.revision}."
    stdout().print("\n".join([f"{path} is valid. {verdict}", *changes]), soft_wrap=True)


def _remove_queues(path: Path) -> None:
    devices = clear_bridges(load_config(path))
    stdout().print(f"removed the queues of {', '.join(devices)}" if devices else "there are none", soft_wrap=True)
