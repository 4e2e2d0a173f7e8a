"""Text for people: number formats, aligned columns, and the consoles of the commands and the `mn` prompt.

Rich is slow to import and `allocate` seldom needs it, so it is imported where it is used.
"""

from __future__ import annotations

import io
import math
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TextIO

from rich.cells import cell_len

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

_SIZE_UNITS = ("B", "kB", "MB", "GB", "TB")
_MAX_DECIMALS = 9  # a smaller number gets an exponent
_MIN_VISIBLE_LOSS = 0.00005  # a smaller share would be rounded to 0.00%


def format_size(size: int) -> str:
    """Write a number of bytes to at most four digits, with a decimal prefix."""
    digits = len(str(size))
    power = min((digits - 1) // 3, len(_SIZE_UNITS) - 1)
    return f"{size / 1000**power:.4g} {_SIZE_UNITS[power]}"


def format_rate(rate: float) -> str:
    """Write a rate or a time with three decimals, or as many more as three significant digits need."""
    decimals = 2 - math.floor(math.log10(rate)) if 0 < rate < 0.1 else 3
    return f"{rate:.{decimals}f}" if decimals <= _MAX_DECIMALS else f"{rate:.2e}"


def rate_cell(rate: float | None) -> str:
    """Write a rate, or a dash if it is unknown."""
    return "-" if rate is None else format_rate(rate)


def format_ms(milliseconds: float) -> str:
    """Write a delay to a tenth of a millisecond, or to a hundredth if it is short."""
    return f"{milliseconds:.2f}" if milliseconds < 10 else f"{milliseconds:.1f}"


def format_loss(share: float) -> str:
    """Write a share as a percentage that is zero only if nothing was lost."""
    return "<0.01%" if 0 < share < _MIN_VISIBLE_LOSS else f"{share:.2%}"


def format_count(count: int, noun: str) -> str:
    """Write `1 flow` or `2 flows`."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def printable(text: str) -> str:
    """Return text as it is or, if it has control characters that a terminal would act on, escaped."""
    return text if text.isprintable() else repr(text)


def aligned(columns: Mapping[str, Sequence[str]], right: Collection[str] = ()) -> Text:
    """Lay out `columns` under their bold headings. Those whose headings are in `right` are aligned to the right.

    Print the result with `soft_wrap=True`, and no cell is ever cut or folded.
    """
    from rich.text import Text

    lines = list(aligned_lines(columns, right))
    text = Text("\n".join(lines))
    text.stylize("bold", 0, len(lines[0]))
    return text


def aligned_lines(columns: Mapping[str, Sequence[str]], right: Collection[str]) -> Iterator[str]:
    """Yield the lines of `aligned` as plain text, the headings first."""
    padded = []
    for position, (heading, cells) in enumerate(columns.items(), 1):
        column = list(map(printable, (heading, *cells)))
        if heading in right or position < len(columns):  # the last column's padding would only be stripped again
            column = _pad(column, to_right=heading in right)
        padded.append(column)
    return ("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _pad(cells: Sequence[str], *, to_right: bool) -> list[str]:
    widths = [len(cell) if cell.isascii() else cell_len(cell) for cell in cells]
    widest = max(widths)
    gaps = (" " * (widest - width) for width in widths)
    if to_right:
        return [gap + cell for cell, gap in zip(cells, gaps, strict=True)]
    return [cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def plain_stdout() -> TextIO:
    """Return standard output, for text that needs no console."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    return sys.stdout


def stdout() -> Console:
    """Return a console for results. It prints users' names as they are, never as markup."""
    plain_stdout()
    return _make_console(stderr=False)


def stderr() -> Console:
    """Return a console for progress and warnings."""
    return _make_console(stderr=True)


def warn(text: str) -> None:
    """Print a warning on standard error."""
    stderr().print(f"warning: {text}", style="yellow", soft_wrap=True)


def _make_console(*, stderr: bool) -> Console:
    return _console_class()(stderr=stderr, markup=False, emoji=False, highlight=False)


@cache
def _console_class() -> type[Console]:
    from rich.console import Console

    class PipeConsole(Console):
        """Raises an error when its reader has gone. Rich would exit by itself, but the command decides that."""

        def on_broken_pipe(self) -> None:
            self.quiet = True
            raise BrokenPipeError

    return PipeConsole
