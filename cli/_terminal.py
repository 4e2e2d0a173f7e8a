"""Output that has lost its reader must not keep a command from saving its results."""

from __future__ import annotations

import errno
import io
import sys
from typing import Any

from fairmeter.cli._stopping import STOP


class _Output(io.FileIO):
    """Drops what is written to a terminal that was closed, or to a pipe whose reader was stopped along with us."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._is_terminal = self.isatty()

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if (self._is_terminal and error.errno == errno.EIO) or (STOP.heard and error.errno == errno.EPIPE):
                return len(data)
            raise


def outlive_the_terminal() -> None:
    """Replace the standard output and error, unless something else has."""
    for name in ("stdout", "stderr"):
        usual = getattr(sys, name)
        if usual is not None and usual is getattr(sys, f"__{name}__"):
            usual.flush()
            buffer = io.BufferedWriter(_Output(usual.fileno()))
            by_line = usual.line_buffering or usual.write_through
            setattr(sys, name, io.TextIOWrapper(buffer, usual.encoding, usual.errors, line_buffering=by_line))
