"""The options of the commands that run experiments: settings, captures and output."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable
from functools import wraps
from itertools import count
from pathlib import Path
from typing import Any

import click

from fairmeter._errors import InputError
from fairmeter._scenario import Scenario
from fairmeter._units import parse_size, parse_time
from fairmeter.lab import Capture, Settings
from fairmeter.lab._settings import CHOICES

# Rough sizes in result.json.
_BYTES_PER_RESULT = 65536
_BYTES_PER_TRANSFER = 4000
_BYTES_PER_FLOW = 1300
_BYTES_PER_POINT = 130  # of all a flow's series
_BYTES_PER_PHASE = 700  # of one flow


def _seconds(text: str) -> float:
    """Convert an option such as `10ms` to seconds."""
    try:
        return parse_time(text)
    except InputError as error:
        raise click.BadParameter(str(error)) from None


_SETTINGS: dict[str, dict[str, Any]] = {
    "duration": {
        "type": float,
        "metavar": "SECONDS",
        "help": "How long traffic runs.  [default: 10, or past the last event or transfer]",
    },
    "headroom": {
        "type": float,
        "metavar": "SHARE",
        "help": "Capacity kept back for ACKs, pings and the like.  [default: 0.01, or 0.02 with TCP]",
    },
    "scale": {
        "type": float,
        "metavar": "FACTOR",
        "help": "Multiplies every rate and size.  [default: 1; for steady UDP, what fits]",
    },
    "live": {"is_flag": True, "help": "Play an iterative policy round by round, from the switches' counters."},
    "interval": {"type": float, "metavar": "SECONDS", "help": "The time between live rounds."},
    "resolution": {"type": float, "metavar": "SECONDS", "help": "The step of time series.  [default: 0.1 or 0.5]"},
    "source": {"type": click.Choice(CHOICES["source"]), "help": "What sends the traffic."},
    "enforce": {
        "type": click.Choice(CHOICES["enforce"]),
        "help": "A meter and a queue for each flow; a meter alone; or a floor, with idle capacity lent.",
    },
    "overdrive": {
        "type": float,
        "metavar": "FACTOR",
        "help": "Test the meters: UDP offers this multiple of its allocation.  [default: it offers its demand]",
    },
    "tcp": {
        "type": click.Choice(CHOICES["tcp"]),
        "help": "Leave TCP senders free, or pace them.",
    },
    "congestion": {"metavar": "NAME", "help": "TCP's congestion control."},
    "datapath": {"type": click.Choice(CHOICES["datapath"]), "help": "Open vSwitch's datapath."},
    "runtime": {"type": click.Choice(CHOICES["runtime"]), "help": "What runs the controller's app."},
    "seed": {"type": int, "help": "Decides the order in which senders start."},
    "control_delay": {
        "type": _seconds,
        "metavar": "TIME",
        "help": "In virtual time, how long the controller takes to act on a change.  [default: 10ms]",
    },
}


def settings_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add an option for each setting, and call `command` with `settings` instead."""

    @wraps(command)
    def with_settings(*args: Any, **given: Any) -> Any:
        settings = Settings(**{name: given.pop(name) for name in _SETTINGS})
        return command(*args, settings=settings, **given)

    for name, details in reversed(_SETTINGS.items()):
        option = f"--{name.replace('_', '-')}"
        click.option(option, default=getattr(Settings, name), show_default=True, **details)(with_settings)
    return with_settings


def output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--out` and `--force`."""
    click.option("--force", is_flag=True, help="Replace results that are already in the folder.")(command)
    folder = click.Path(path_type=Path)
    return click.option("--out", type=folder, metavar="DIR", help="Default: a new folder under results/.")(command)


def result_size(scenario: Scenario, settings: Settings, duration: float) -> int:
    """Estimate the bytes of a run's result, to check beforehand that the disk has room."""
    changes = scenario.events or scenario.series or settings.live
    points = duration / (settings.resolution or (0.1 if changes else 0.5))
    phases = len({event.at for event in scenario.events if event.at < duration})
    if scenario.series:
        phases += len(scenario.series.until(duration))
    transfers = sum(bool(flow.size) for flow in scenario.flows)
    steady_flows = len(scenario.flows) - transfers
    per_steady_flow = _BYTES_PER_FLOW + _BYTES_PER_POINT * points + _BYTES_PER_PHASE * phases
    return round(_BYTES_PER_RESULT + _BYTES_PER_TRANSFER * transfers + per_steady_flow * steady_flows)


def new_folder(*words: str) -> Path:
    """Choose a folder under `results/` that does not exist yet, named by the time and some words."""
    stem = re.sub(r"[^\w.]+", "-", "-".join([time.strftime("%Y%m%d-%H%M%S"), *words]))[:80]
    folders = (Path("results", f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(folder for folder in folders if not os.path.lexists(folder))


def capture_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--capture` and its companions, and call `command` with one `capture`, or None, instead."""

    @wraps(command)
    def with_capture(
        *args: Any, capture: tuple[str, ...], capture_payload: bool, capture_limit: str | None, **rest: Any
    ) -> Any:
        if not capture and (capture_payload or capture_limit):
            raise InputError("--capture-payload and --capture-limit need a --capture, which names a flow or a link")
        try:
            limit = Capture.limit if capture_limit is None else parse_size(capture_limit)
        except InputError as error:
            raise InputError(error, place=("--capture-limit",)) from None
        return command(*args, capture=Capture(capture, capture_payload, limit) if capture else None, **rest)

    click.option("--capture-limit", metavar="SIZE", help="The most for all its files.  [default: 50MB]")(with_capture)
    click.option("--capture-payload", is_flag=True, help="Capture whole packets, not only headers.")(with_capture)
    text = "Write pcap files of a flow, or of a link such as s1-s2. Repeatable."
    return click.option("--capture", multiple=True, metavar="NAME", help=text)(with_capture)
