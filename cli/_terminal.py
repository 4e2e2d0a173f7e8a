"""Output that has lost its reader must not keep a command from saving its results."""

from __future__ import annotations

import errno
import io
import sys
from typing import Any

from fairmeter.cli._stopping import STOP


class _TolerantOutput(io.FileIO):
    """Drops what is written to a terminal that was closed, or to a pipe whose reader was stopped along with us."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._is_terminal = self.isatty()

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if (self._is_terminal and error.errno == errno.EIO) or (STOP.signals and error.errno == errno.EPIPE):
                return len(data)
            raise


def ignore_lost_output() -> None:
    """Make standard output and error tolerate a lost reader, unless something else has replaced them."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            stream.flush()
            buffer = io.BufferedWriter(_TolerantOutput(stream.fileno()))
            by_line = stream.line_buffering or stream.write_through
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=by_line))
