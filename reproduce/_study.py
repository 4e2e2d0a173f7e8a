"""A paper's reproduction: what it collects, how it is run and how it is saved."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from fairmeter._errors import InputError
from fairmeter._files import check_writable, write_file
from fairmeter._policies import suggest
from fairmeter.report._style import BASE_SETTINGS
from fairmeter.reproduce._verdicts import Judgement, quantiles, unanimous

_SETTINGS = {**BASE_SETTINGS, "savefig.dpi": 150}


@contextmanager
def house_style() -> Iterator[None]:
    """Figures must be both drawn and saved in this context: Matplotlib looks up colours such as `C0` late."""
    with style.context(_SETTINGS, after_reset=True):
        yield


SEEDS = 5
PAPERS = {
    "gma": "fairmeter.reproduce._gma",
    "maxmin-adaptive": "fairmeter.reproduce._maxmin_adaptive",
    "maxmin-multipath": "fairmeter.reproduce._maxmin_multipath",
    "reroute": "fairmeter.reproduce._reroute",
    "tokens": "fairmeter.reproduce._tokens",
}


@dataclass(frozen=True)
class Claim:
    """What the paper says of a subject, beside what we got.

    `ours` and `agrees` are of the first seed alone, by one fixed test. The `judgement` is what can be quoted.
    """

    subject: str
    paper: str
    ours: str
    agrees: bool
    judgement: Judgement


@dataclass
class Study:
    """One reproduction. Unless it is `full`, the paper's size, it takes one to three minutes.

    Claims are judged over `seed_count` seeds from `seed` on; most figures show the first alone.
    `progress` is told what is being worked on. Tables and figures are kept by the stem of their file's name.
    """

    full: bool = False
    seed: int = 0
    progress: Callable[[str], None] = lambda _: None
    claims: list[Claim] = field(default_factory=list)
    tables: dict[str, list[Sequence[object]]] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    seed_count: int = SEEDS

    @property
    def seeds(self) -> range:
        """The seeds over which a claim is judged."""
        return range(self.seed, self.seed + self.seed_count)

    def claim(self, subject: str, paper: str, ours: str, agrees: bool, judgement: Judgement | None = None) -> None:
        """Set one of the paper's claims beside our figure. With no judgement, `agrees` settles it."""
        self.claims.append(Claim(subject, paper, ours, bool(agrees), judgement or unanimous([agrees], ours)))

    def judged(self, subject: str, paper: str, judgement: Judgement, form: str = "{:.3g}") -> None:
        """A claim about a figure that each seed gives; the first seed's is written in this `form`."""
        self.claim(subject, paper, form.format(judgement.values[0]), judgement.held[0], judgement)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Keep data, to be written as CSV."""
        self.tables[name] = [header, *rows]

    def figure(self, name: str, width: float = 7.0, height: float = 4.0) -> Figure:
        """A new figure to draw on, its size in inches."""
        self.figures[name] = Figure(figsize=(width, height), layout="constrained")
        return self.figures[name]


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


def papers() -> list[str]:
    """The policies whose papers can be reproduced."""
    return sorted(PAPERS)


def chosen_papers(name: str) -> list[str]:
    """What a name stands for: one paper, or with `all` every one."""
    known = papers()
    if name not in (*known, "all"):
        raise InputError(f"there is no reproduction called {name!r}; {suggest(name, [*known, 'all'])}")
    return known if name == "all" else [name]


def run_paper(name: str, study: Study) -> None:
    """Run a paper's experiments, which fill `study`."""
    with house_style():
        import_module(PAPERS[name]).reproduce(study)
