"""What a paper's reproduction collects: claims, tables and figures."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from fairmeter.reproduce._verdicts import Judgement, unanimous

SEEDS = 5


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
