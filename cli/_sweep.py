"""`fairmeter sweep`."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import click

from fairmeter._errors import InputError, RunError, count_of
from fairmeter._files import check_writable, write_file
from fairmeter._result import stem_of
from fairmeter._sweep_index import CELLS_FILE, CELLS_FOLDER
from fairmeter.cli._kernel_option import clock_option, kernel_option
from fairmeter.cli._run_options import new_folder, output_options, settings_options
from fairmeter.cli._scenario_options import custom_option, routing_option
from fairmeter.cli._signals import STOP
from fairmeter.lab import Settings
from fairmeter.lab.sweep import Grid, Sweep
from fairmeter.report._sweep_table import cell_line, records_csv, sweep_table
from fairmeter.report._terminal import stderr, stdout, warn
from fairmeter.topos._generators import is_generator
from fairmeter.topos._input._documents import parse_yaml

_PHASES_FILE = "phases.csv"
_SUMMARY_FILE = "summary.csv"
_MAX_NOTES_SHOWN = 6
_SETTING = re.compile(r"(?P<key>(?:\[[^\]]*\]|[^=\[])+)=(?P<values>.+)", re.DOTALL)  # a name in brackets may hold `=`
_CHOICE = re.compile(r"[\w-]+\s*=")
_COUNT_OPTION: dict[str, Any] = {"type": click.IntRange(min=1), "default": 1, "show_default": True, "metavar": "N"}


@click.command()
@click.argument("sources", metavar="SCENARIO...", nargs=-1, required=True)
@click.option("--policy", "policies", multiple=True, metavar="NAME", help="Repeatable.  [default: each scenario's own]")
@click.option("-o", "--option", "options", multiple=True, metavar="POLICY.KEY=A,B", help="Values to try. Repeatable.")
@click.option(
    "--set",
    "axes",
    multiple=True,
    metavar="KEY=A,B",
    help="Values to try in the scenarios, as in topology.capacity=10,100 or 'flows[0].demand=1,2'. Repeatable.",
)
@click.option("--pool", is_flag=True, help="Take the scenarios as the samples of one row.")
@click.option("--seeds", **_COUNT_OPTION, help="How many seeds, counting up from --seed.")
@click.option("--repeats", **_COUNT_OPTION, help="How many runs with each seed.")
@click.option("--no-traffic", is_flag=True, help="Sweep the allocations only. Needs no privileges.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster, such as tcp://127.0.0.1:8786.")
@click.option(
    "--per-machine",
    type=click.IntRange(min=1),
    metavar="N",
    help="How many experiments may share a machine at once.  [default: 1; in virtual time, one for each core]",
)
@routing_option
@custom_option
@settings_options
@kernel_option
@clock_option
@output_options
def sweep(
    sources: Sequence[str],
    policies: Sequence[str],
    options: Sequence[str],
    axes: Sequence[str],
    pool: bool,
    seeds: int,
    repeats: int,
    routing: str | None,
    no_traffic: bool,
    scheduler: str | None,
    per_machine: int | None,
    settings: Settings,
    kernel: str,
    clock: str,
    out: Path | None,
    force: bool,
) -> None:
    """Run a grid of scenarios, values, policies, options, seeds and repeats, and give means with confidence intervals.

    A seed also draws the random topologies, gravity traffic and policies that state no seed of their own.
    The files that a quoted pattern matches, as in 'nets/*.yaml' or --set 'flows=tm/*.csv', are the samples of one row.
    Writes DIR/summary.csv, DIR/cells.csv and each cell's result. The same command with the same --out resumes.
    Exits with 1 if a cell failed or is not valid.
    """
    grid = Grid(
        sources,
        policies,
        options=_values(options),
        seeds=seeds,
        repeats=repeats,
        settings=settings,
        traffic=not no_traffic,
        kernel=kernel,
        clock=clock,
        routing=routing,
        set=_axes(axes),
        pool=pool,
    )
    folder = out or new_folder(stem_of(sources[0]), "sweep")
    work = Sweep(grid, folder, resume=not force)
    for name in _SUMMARY_FILE, CELLS_FILE:
        check_writable(folder / name, overwrite=force or os.path.isdir(folder / CELLS_FOLDER))
    shown_notes = work.notes()
    is_serial = scheduler is None and work.clock == "real"
    _warn_of([*_ineffective_choices(grid, work, is_serial and (per_machine or 1) > 1), *shown_notes])
    statuses = Counter(cell["status"] for cell in work.cells())
    total = statuses.total()
    numbers = count(statuses["valid"] + 1)
    opening = f"{count_of(total, 'cell')} in {folder}"
    if statuses["valid"]:
        opening += f", of which {statuses['valid']} are done already"
    if statuses["invalid"]:
        opening += f"; {statuses['invalid']} that were not valid will run again"
    _say(opening)

    def publish_unfinished() -> None:
        _publish(work, folder, shown_notes)
        advice = f"to resume, repeat the command with --out {shlex.quote(str(folder))}"
        _say(f"{advice} and without --force" if force else advice)

    try:
        with STOP.on_interrupt(publish_unfinished):
            work.run(
                scheduler,
                per_machine=per_machine,
                finished=lambda cell: _say(f"[{next(numbers)}/{total}] {cell_line(cell)}"),
                warn=warn,
                say=_say,
            )
    except RunError:
        publish_unfinished()
        raise
    _publish(work, folder, shown_notes)
    if any(cell["status"] != "valid" for cell in work.cells()):
        raise SystemExit(1)


def _values(options: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
    """Parse `POLICY.KEY=A,B` options into the values to try, by policy and key."""
    values: dict[str, dict[str, list[Any]]] = {}
    for option in options:
        key, _, text = option.partition("=")
        policy, _, name = key.rpartition(".")
        if not (policy and name and text.strip()):
            raise InputError(f"--option: expected POLICY.KEY=VALUE or POLICY.KEY=VALUE,VALUE,…, not {option!r}")
        listed = _json_or_text(f"[{text}]")  # as a whole first, since a JSON value may have commas of its own
        if not isinstance(listed, list):
            listed = [_json_or_text(word.strip()) for word in text.split(",")]
        values.setdefault(policy, {}).setdefault(name, []).extend(listed)
    return values


def _axes(settings: Sequence[str]) -> dict[str, list[Any]]:
    """Parse `KEY=A,B` settings into the values to try, by key. They mean what they would in a scenario file."""
    axes: dict[str, list[Any]] = {}
    for setting in settings:
        parts = _SETTING.fullmatch(setting)
        if not parts:
            raise InputError(f"--set: expected KEY=VALUE or KEY=VALUE,VALUE,…, not {setting!r}")
        key, text = parts["key"].strip(), parts["values"].strip()
        if key.startswith("options.") and key.count(".") > 1:
            [by_name] = _values([setting]).values()
            [values] = by_name.values()
        elif text.startswith(("[", "{", '"', "'")):
            values = parse_yaml(f"[{text}]", f"--set {key}").data
        else:
            values = _plain_values(key, text)
        axes.setdefault(key, []).extend(values)
    return axes


def _plain_values(key: str, text: str) -> list[str | None]:
    """Split values at commas, but for those within one, as in `shortest,ksp,k=4` and `ring,4,ring,6`."""
    values: list[str] = []
    for word in map(str.strip, text.split(",")):
        if not word:
            raise InputError(f"--set {key}: a value is empty in {text!r}; write null for none")
        if values and _continues(values[-1], word):
            values[-1] += f",{word}"
        else:
            values.append(word)
    return [None if value == "null" else value for value in values]


def _continues(value: str, word: str) -> bool:
    """Tell whether a word is a choice or an argument of the value before it."""
    if _CHOICE.match(word):
        return not _CHOICE.match(value)  # as in files called load=1.csv and load=2.csv
    return word.isdigit() and is_generator(value)


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _ineffective_choices(grid: Grid, work: Sweep, needless_per_machine: bool) -> list[str]:
    """Return warnings of what was asked for and has no effect."""
    warnings = []
    if needless_per_machine:
        warnings.append("--per-machine adds no parallel runs without --scheduler or virtual time")
    if grid.repeats > 1 and work.clock == "virtual":
        warnings.append("in virtual time a seed always gives the same result, so use --seeds in place of --repeats")
    if grid.traffic:
        return warnings
    if replace(grid.settings, seed=0, duration=None) != Settings():
        warnings.append("--no-traffic runs nothing, so the settings of a run have no effect, apart from --duration")
    if grid.repeats > 1:
        warnings.append("an allocation is the same every time, so --repeats has no effect with --no-traffic")
    if grid.seeds > 1:
        cells = work.cells()
        varied = {(cell["scenario"], cell["policy"]) for cell in cells if cell["seed"] != grid.settings.seed}
        points = dict.fromkeys((cell["scenario"], cell["policy"]) for cell in cells)
        fixed = [point for point in points if point not in varied]
        warnings += [f"no seed changes {scenario} under {policy}, so it is computed once" for scenario, policy in fixed]
    return warnings


def _say(text: str) -> None:
    stderr().print(text, soft_wrap=True)


def _warn_of(notes: Sequence[str]) -> None:
    for text in notes[:_MAX_NOTES_SHOWN]:
        warn(text)
    if len(notes) > _MAX_NOTES_SHOWN:
        warn(f"and {len(notes) - _MAX_NOTES_SHOWN} more; {CELLS_FILE} has each cell's notes")


def _publish(work: Sweep, folder: Path, shown_notes: Sequence[str]) -> None:
    means, cells, phases = work.means(), work.cells(), work.phases()
    work.save_index()
    write_file(folder / _SUMMARY_FILE, records_csv(means))
    write_file(folder / CELLS_FILE, records_csv(cells))
    if phases:
        write_file(folder / _PHASES_FILE, records_csv(phases))
    else:
        (folder / _PHASES_FILE).unlink(missing_ok=True)  # of an earlier sweep
    _warn_of([text for text in work.notes() if text not in shown_notes])
    stdout().print(sweep_table(means, cells, phases), soft_wrap=True)
    _say(f"wrote {folder / _SUMMARY_FILE} and {CELLS_FILE}; for charts: fairmeter report {shlex.quote(str(folder))}")
