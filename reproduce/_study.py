"""What a paper's reproduction collects: claims, tables and figures."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Claim:
    """What the paper says of a subject, beside what we got."""

    subject: str
    paper: str
    ours: str
    agrees: bool


@dataclass
class Study:
    """One reproduction. Unless it is `full`, the paper's size, it takes about a minute.

    `progress` is told what is being worked on. Tables and figures are kept by the stem of their file's name.
    """

    full: bool = False
    seed: int = 0
    progress: Callable[[str], None] = lambda _: None
    claims: list[Claim] = field(default_factory=list)
    tables: dict[str, list[Sequence[object]]] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def claim(self, subject: str, paper: str, ours: str, agrees: bool) -> None:
        """Set one of the paper's claims beside our figure."""
        self.claims.append(Claim(subject, paper, ours, bool(agrees)))

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Keep data, to be written as CSV."""
        self.tables[name] = [header, *rows]

    def figure(self, name: str, width: float = 7.0, height: float = 4.0) -> Figure:
        """A new figure to draw on, its size in inches."""
        self.figures[name] = Figure(figsize=(width, height), layout="constrained")
        return self.figures[name]
