"""A study as files."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

from fairmeter._files import check_writable, write_file
from fairmeter.reproduce._study import Claim, Study
from fairmeter.reproduce._style import house_style
from fairmeter.reproduce._verdicts import quantiles

_CLAIMS = "claims.csv"
_COLUMNS = "subject paper ours agrees verdict finding threshold seeds seeds_agreeing least median most note"
_RECORD = "study.json"
_PACKAGES = "fairmeter", "numpy", "scipy", "networkx"  # those that decide the numbers
_UNDATED = {"png": {}, "pdf": {"CreationDate": None}}  # so that one seed gives the same bytes


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Make sure that a study can be saved. Its files' names are not known yet, so any table or figure is a clash."""
    for name in (_CLAIMS, _RECORD):
        check_writable(folder / name, overwrite=overwrite)
    for kind in ("csv", *_UNDATED):
        for path in sorted(folder.glob(f"*.{kind}")):
            check_writable(path, overwrite=overwrite, size=0)


def save_study(paper: str, study: Study, folder: Path, *, overwrite: bool) -> list[str]:
    """Write the claims, tables and figures, and a record of how they were made. Returns the files' names."""
    written = []
    with house_style():
        for name, content in _contents(study):
            write_file(folder / name, content, overwrite=overwrite)
            written.append(name)
    versions = {package: version(package) for package in _PACKAGES}
    seeds = {"seed": study.seed, "seeds": list(study.seeds)}
    record = {"paper": paper, "full": study.full, **seeds, "versions": versions, "files": written}
    write_file(folder / _RECORD, json.dumps(record, indent=2) + "\n", overwrite=overwrite)
    return [*written, _RECORD]


def _contents(study: Study) -> Iterator[tuple[str, str | bytes]]:
    """Numbers come first, so that a figure that cannot be drawn does not cost them."""
    yield _CLAIMS, _csv([_COLUMNS.split(), *map(_row, study.claims)])
    for name, rows in study.tables.items():
        yield f"{name}.csv", _csv(rows)
    for name, figure in study.figures.items():
        for kind, metadata in _UNDATED.items():
            picture = io.BytesIO()
            figure.savefig(picture, format=kind, metadata=metadata)
            yield f"{name}.{kind}", picture.getvalue()


def _row(claim: Claim) -> list[object]:
    judged = claim.judgement
    return [
        *(claim.subject, claim.paper, claim.ours, "yes" if claim.agrees else "no"),
        *(judged.verdict.value, judged.finding, "ours" if judged.is_our_threshold else "paper"),
        *((len(judged.held), sum(judged.held)) if judged.held else ("", "")),
        *(quantiles(judged.values) if judged.values else ("", "", "")),
        " ".join(judged.notes),
    ]


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
