"""`fairmeter reproduce`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import click
from rich.table import Table
from rich.text import Text

from fairmeter.cli._run_options import new_folder, output_options
from fairmeter.report._terminal import stderr, stdout
from fairmeter.reproduce._study import (
    DEFAULT_SEED_COUNT,
    PAPERS,
    Study,
    check_folder,
    run_paper,
    save_study,
    select_papers,
)
from fairmeter.reproduce._verdicts import Judgement, Verdict

_THRESHOLD_MARK = "(our threshold)"


@click.command(epilog=f"\b\nNAME is one of: {', '.join([*PAPERS, 'all'])}")
@click.argument("name")
@click.option("--full", is_flag=True, help="Use the paper's sizes. Without it, a paper takes one to three minutes.")
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="Decides every random choice. Default: 0."
)
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    default=DEFAULT_SEED_COUNT,
    metavar="N",
    help=f"Judge each claim over N seeds, from --seed on. A verdict takes three. Default: {DEFAULT_SEED_COUNT}.",
)
@output_options
def reproduce(name: str, full: bool, seed: int, seeds: int, out: Path | None, force: bool) -> None:
    """Rerun a paper's experiments, and set its claims beside our figures.

    Writes figures, tables and claims.csv to DIR, or with `all` to DIR/NAME. A claim agrees, disagrees or
    cannot be decided. Each is a finding, not a failure: the exit status is still 0.
    """
    papers = select_papers(name)
    root = out or new_folder("reproduce", name)
    folders = {paper: root / paper if name == "all" else root for paper in papers}
    for folder in folders.values():
        check_folder(folder, overwrite=force)
    for paper, folder in folders.items():
        _reproduce_one(paper, Study(full=full, seed=seed, seed_count=seeds), folder, force=force)


def _reproduce_one(paper: str, study: Study, folder: Path, *, force: bool) -> None:
    console = stderr()
    study.progress = lambda text: console.print(f"{paper}: {text}", soft_wrap=True)
    run_paper(paper, study)
    try:
        files = save_study(paper, study, folder, overwrite=force)
    finally:  # if they cannot be saved, the claims are still shown
        _print_claims(paper, study)
    console.print(f"wrote {len(files)} files to {folder}", soft_wrap=True)


def _print_claims(paper: str, study: Study) -> None:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 1, 1), expand=True)
    for heading, ratio in ("subject", 2), ("the paper", 2), ("ours", 4):
        table.add_column(heading, overflow="fold", ratio=ratio)
    table.add_column("verdict", width=len(_THRESHOLD_MARK))
    for claim in study.claims:
        table.add_row(claim.subject, claim.paper, _finding_cell(claim.judgement), _verdict_cell(claim.judgement))

    size = "the paper's size" if study.full else "reduced size (--full is the paper's)"
    counts = Counter(claim.judgement.verdict for claim in study.claims)
    console = stdout()
    console.print(table)
    for line in (
        f"{counts[Verdict.AGREES]} of {len(study.claims)} claims agree; seed {study.seed}, {size}",
        f"disagrees: {counts[Verdict.DISAGREES]}; cannot be decided: {counts[Verdict.UNDECIDED]}; "
        f"seeds for each random claim: {study.seed_count}",
    ):
        console.print(f"{paper}: {line}", soft_wrap=True)


def _finding_cell(judgement: Judgement) -> Text:
    notes = [Text(note, "dim") for note in judgement.notes]
    return Text("\n").join([Text(judgement.finding), *notes])


def _verdict_cell(judgement: Judgement) -> Text:
    cell = Text(judgement.verdict.value, "bold" if judgement.verdict is Verdict.DISAGREES else "")
    if judgement.is_our_threshold:
        cell.append(f"\n{_THRESHOLD_MARK}")
    return cell
