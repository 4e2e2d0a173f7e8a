"""`fairmeter whatif`."""

from __future__ import annotations

import io
import json
import shlex
from dataclasses import replace
from pathlib import Path

import click

from fairmeter._errors import InputError
from fairmeter._files import check_writable, no_empty_folders, write_file
from fairmeter._policy import resolve_policy_path
from fairmeter._result import stem_of
from fairmeter._scenario import Scenario, at_first_step
from fairmeter._units import parse_number, parse_rate
from fairmeter._whatif import WhatIf, fail_each_link, upgrade_each_link
from fairmeter.cli._run_options import new_folder, output_options
from fairmeter.cli._scenario_options import scenario_options
from fairmeter.report._terminal import plain_stdout, printable, warn
from fairmeter.report._whatif import whatif_json, whatif_lines, whatif_rows

_MAX_SHOWN_ROWS = 20
_TABLE_FILE = "whatif.csv"
_MAP_FILES = ("map.png", "map.pdf")


@click.command()
@scenario_options
@click.option("--fail", type=click.Choice(["each-link"]), help="Take each link down in turn, and rank by the harm.")
@click.option("--upgrade", is_flag=True, help="Widen each link in turn, and rank by the gain.")
@click.option(
    "--add", metavar="RATE|N%", help="What --upgrade adds to a link.  [default: a tenth of the narrowest link]"
)
@click.option(
    "--row", type=click.IntRange(min=1), default=1, show_default=True, help="Write this row as a scenario, to run."
)
@output_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else. Write files only with --out.")
def whatif(
    scenario: Scenario,
    fail: str | None,
    upgrade: bool,
    add: str | None,
    row: int,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Rank links by what their failure costs, or by what more capacity there gives. Nothing is run.

    Writes the whole table, a map, and one row as a scenario that `fairmeter run` confirms with traffic.
    """
    if bool(fail) == upgrade:
        raise InputError("give either --fail each-link or --upgrade")
    if add is not None and not upgrade:
        raise InputError("--add is for --upgrade")
    increase = {} if add is None else _parse_increase(add)
    folder = out or new_folder(stem_of(scenario.name), "whatif")
    writes_files = out is not None or not as_json
    scenario_file = folder / f"row-{row}.json"
    with no_empty_folders(folder):
        if writes_files:
            for name in (_TABLE_FILE, *_MAP_FILES, scenario_file.name):
                check_writable(folder / name, overwrite=force)
        study = upgrade_each_link(scenario, **increase) if upgrade else fail_each_link(scenario)
        if row > len(study.changes):
            raise InputError(f"--row: the last row is {len(study.changes)}")
        for text in study.warnings:
            warn(text)
        if writes_files:
            _write_table_and_map(study, folder)
            _write_scenario(study.scenario_after(study.changes[row - 1]), scenario_file)

    if as_json:
        click.echo(json.dumps(whatif_json(study), indent=2, allow_nan=False))
        return
    plain_stdout().writelines(f"{line}\n" for line in whatif_lines(study, _MAX_SHOWN_ROWS))
    print(f"\nThe whole table and a map are in {printable(str(folder))}.")
    print(f"These rates are computed. To confirm row {row} with traffic (--row chooses another):")
    print(f"  fairmeter run {printable(shlex.quote(str(scenario_file)))}")


def _parse_increase(text: str) -> dict[str, float]:
    """Parse `--add` into a keyword of `upgrade_each_link`."""
    is_share = text.endswith("%")
    try:
        amount = parse_number(text.removesuffix("%")) / 100 if is_share else parse_rate(text)
    except InputError as error:
        raise InputError(error, place=("--add",)) from None
    if not amount:
        raise InputError("must be above zero", place=("--add",))
    return {"share" if is_share else "mbps": amount}


def _write_table_and_map(study: WhatIf, folder: Path) -> None:
    # Matplotlib is slow to import, and --json does without it.
    from fairmeter.report._csv import csv_text
    from fairmeter.report._style import report_style
    from fairmeter.report._whatif_map import whatif_map

    rows = whatif_rows(study)
    write_file(folder / _TABLE_FILE, csv_text([rows[0].keys(), *(row.values() for row in rows)]))
    with report_style():
        figure = whatif_map(study)
        for name in _MAP_FILES:
            picture = io.BytesIO()
            figure.savefig(picture, format=Path(name).suffix.removeprefix("."))
            write_file(folder / name, picture.getvalue())


def _write_scenario(scenario: Scenario, path: Path) -> None:
    """Write what was allocated: all flows at once, with no events. A policy's file gets its absolute path."""
    policy = resolve_policy_path(Path.cwd(), scenario.policy)
    options = scenario.options.get(scenario.policy)
    flows = tuple(replace(flow, start=0.0, stop=None, size=None) for flow in at_first_step(scenario).flows)
    steady = replace(
        scenario, flows=flows, events=(), series=None, policy=policy, options={policy: options} if options else {}
    )
    write_file(path, json.dumps(steady.to_dict(), ensure_ascii=False) + "\n")
