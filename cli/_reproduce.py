"""`fairmeter reproduce`."""

from __future__ import annotations

from pathlib import Path

import click
from rich.table import Table
from rich.text import Text

from fairmeter.cli._common import stderr, stdout
from fairmeter.cli._lab_options import new_folder, output_options
from fairmeter.reproduce._output import check_folder, save_study
from fairmeter.reproduce._papers import chosen_papers, papers, run_paper
from fairmeter.reproduce._study import Study


@click.command(epilog=f"\b\nNAME is one of: {', '.join([*papers(), 'all'])}")
@click.argument("name")
@click.option("--full", is_flag=True, help="Use the paper's sizes. Without it, a paper takes about a minute.")
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="Decides every random choice. Default: 0."
)
@output_options
def reproduce(name: str, full: bool, seed: int, out: Path | None, force: bool) -> None:
    """Rerun a paper's experiments, and set its claims beside our figures.

    Writes figures, tables and claims.csv to DIR, or with `all` to DIR/NAME. A claim that we cannot confirm
    is a finding, not a failure: the exit status is still 0.
    """
    chosen = chosen_papers(name)
    root = out or new_folder("reproduce", name)
    folders = {paper: root / paper if name == "all" else root for paper in chosen}
    for folder in folders.values():
        check_folder(folder, overwrite=force)
    for paper, folder in folders.items():
        _reproduce_one(paper, full, seed, folder, force)


def _reproduce_one(paper: str, full: bool, seed: int, folder: Path, force: bool) -> None:
    console = stderr()
    study = Study(full, seed, lambda text: console.print(f"{paper}: {text}", soft_wrap=True))
    run_paper(paper, study)
    try:
        files = save_study(paper, study, folder, overwrite=force)
    finally:  # if they cannot be saved, the claims are still shown
        _print_claims(paper, study)
    console.print(f"wrote {len(files)} files to {folder}", soft_wrap=True)


def _print_claims(paper: str, study: Study) -> None:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 1, 1))
    for heading in ("subject", "the paper", "ours"):
        table.add_column(heading, overflow="fold")
    table.add_column("agrees", no_wrap=True)
    for claim in study.claims:
        table.add_row(claim.subject, claim.paper, claim.ours, "yes" if claim.agrees else Text("NO", "bold"))
    size = "the paper's size" if study.full else "reduced size (--full is the paper's)"
    agreeing = sum(claim.agrees for claim in study.claims)
    console = stdout()
    console.print(table)
    console.print(f"{paper}: {agreeing} of {len(study.claims)} claims agree; seed {study.seed}, {size}", soft_wrap=True)
