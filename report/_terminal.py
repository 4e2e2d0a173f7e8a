"""Standard output and standard error, for the commands and the `mn` prompt."""

from __future__ import annotations

import io
import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.console import Console


def plain_stdout() -> TextIO:
    """Standard output, for text that needs no console."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    return sys.stdout


def stdout() -> Console:
    """A console for results. It prints users' names as they are, never as markup."""
    plain_stdout()
    return _console(stderr=False)


def stderr() -> Console:
    """A console for progress and warnings."""
    return _console(stderr=True)


def _console(stderr: bool) -> Console:
    from fairmeter.report._console import PipeConsole  # slow to import, and `allocate` seldom needs it

    return PipeConsole(stderr=stderr, markup=False, emoji=False, highlight=False)


def warn(text: str) -> None:
    """Print a warning on standard error."""
    stderr().print(f"warning: {text}", style="yellow", soft_wrap=True)
