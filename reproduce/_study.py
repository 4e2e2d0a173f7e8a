"""A study is one paper's reproduction: its claims, tables and figures. This module runs one and saves it."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from fairmeter._errors import InputError
from fairmeter._files import check_writable, write_file
from fairmeter._policy import suggest
from fairmeter.report._style import BASE_SETTINGS
from fairmeter.reproduce._verdicts import Judgement, min_median_max

DEFAULT_SEED_COUNT = 5

# For each policy, the module that reproduces its paper. It is imported only to be run.
PAPERS = {
    "gma": "fairmeter.reproduce._gma",
    "maxmin-adaptive": "fairmeter.reproduce._maxmin_adaptive",
    "maxmin-multipath": "fairmeter.reproduce._maxmin_multipath",
    "reroute": "fairmeter.reproduce._reroute",
    "tokens": "fairmeter.reproduce._tokens",
}

_CLAIMS_FILE = "claims.csv"
_CLAIM_COLUMNS = "subject paper verdict finding threshold seeds seeds_agreeing least median most note"
_RECORD_FILE = "study.json"
_RECORDED_PACKAGES = "fairmeter", "numpy", "scipy", "networkx"  # those that decide the numbers
_FIGURE_METADATA = {"png": {}, "pdf": {"CreationDate": None}}  # undated, so that one seed gives the same bytes
_FIGURE_SETTINGS = {**BASE_SETTINGS, "savefig.dpi": 150}


@dataclass(frozen=True)
class Claim:
    """What the `paper` says of a `subject`, and our judgement of that."""

    subject: str
    paper: str
    judgement: Judgement


@dataclass
class Study:
    """One reproduction. Unless it is `full`, the paper's size, it takes one to three minutes.

    Claims are judged over `seed_count` seeds from `seed` on; most figures show the first alone.
    `progress` is told what is being worked on. Tables and figures are kept by the stem of their file's name.
    """

    full: bool = False
    seed: int = 0
    seed_count: int = DEFAULT_SEED_COUNT
    progress: Callable[[str], None] = lambda _: None
    claims: list[Claim] = field(default_factory=list)
    tables: dict[str, list[Sequence[object]]] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    @property
    def seeds(self) -> range:
        """The seeds over which a claim is judged."""
        return range(self.seed, self.seed + self.seed_count)

    def claim(self, subject: str, paper: str, judgement: Judgement) -> None:
        """Record what the `paper` says of a `subject`, and our judgement of it."""
        self.claims.append(Claim(subject, paper, judgement))

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Keep data, to be written as CSV."""
        self.tables[name] = [header, *rows]

    def figure(self, name: str, width: float = 7.0, height: float = 4.0) -> Figure:
        """Make a figure to draw on, with its size in inches."""
        self.figures[name] = Figure(figsize=(width, height), layout="constrained")
        return self.figures[name]


def select_papers(name: str) -> list[str]:
    """Return the papers that a name stands for: one, or with `all` every one."""
    if name == "all":
        return list(PAPERS)
    if name not in PAPERS:
        raise InputError(f"there is no reproduction called {name!r}; {suggest(name, [*PAPERS, 'all'])}")
    return [name]


def run_paper(name: str, study: Study) -> None:
    """Run a paper's experiments, which fill `study`."""
    with _figure_style():
        import_module(PAPERS[name]).reproduce(study)


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Make sure that a study can be saved. Its files' names are not known yet, so any table or figure is a clash."""
    for name in (_CLAIMS_FILE, _RECORD_FILE):
        check_writable(folder / name, overwrite=overwrite)
    for extension in ("csv", *_FIGURE_METADATA):
        for path in sorted(folder.glob(f"*.{extension}")):
            check_writable(path, overwrite=overwrite, size=0)


def save_study(paper: str, study: Study, folder: Path, *, overwrite: bool) -> list[str]:
    """Write the claims, tables and figures, and a record of how they were made. Return the files' names."""
    names = []
    with _figure_style():
        for name, content in _render_files(study):
            write_file(folder / name, content, overwrite=overwrite)
            names.append(name)
    record = {
        "paper": paper,
        "full": study.full,
        "seed": study.seed,
        "seeds": list(study.seeds),
        "versions": {package: version(package) for package in _RECORDED_PACKAGES},
        "files": names,
    }
    write_file(folder / _RECORD_FILE, json.dumps(record, indent=2) + "\n", overwrite=overwrite)
    return [*names, _RECORD_FILE]


def _figure_style() -> AbstractContextManager[None]:
    """Override the user's Matplotlib settings, for drawing and for saving: colours such as `C0` are looked up late."""
    return style.context(_FIGURE_SETTINGS, after_reset=True)


def _render_files(study: Study) -> Iterator[tuple[str, str | bytes]]:
    """Yield each file's name and content. Numbers come first, so that a figure that fails does not cost them."""
    yield _CLAIMS_FILE, _to_csv([_CLAIM_COLUMNS.split(), *map(_claim_row, study.claims)])
    for name, rows in study.tables.items():
        yield f"{name}.csv", _to_csv(rows)
    for name, figure in study.figures.items():
        for extension, metadata in _FIGURE_METADATA.items():
            picture = io.BytesIO()
            figure.savefig(picture, format=extension, metadata=metadata)
            yield f"{name}.{extension}", picture.getvalue()


def _claim_row(claim: Claim) -> list[object]:
    judgement = claim.judgement
    threshold = "ours" if judgement.is_our_threshold else "paper"
    seed_counts = (len(judgement.held), sum(judgement.held)) if judgement.held else ("", "")
    figures = min_median_max(judgement.values) if judgement.values else ("", "", "")
    note = " ".join(judgement.notes)
    return [
        claim.subject,
        claim.paper,
        judgement.verdict.value,
        judgement.finding,
        threshold,
        *seed_counts,
        *figures,
        note,
    ]


def _to_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
