"""Turns whatever goes wrong in a policy's code into one of our errors, with the line at fault."""

from __future__ import annotations

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fairmeter._errors import AllocationError, FairmeterError


@contextmanager
def blaming(policy: str) -> Iterator[None]:
    """Turn any exception from a policy's code into an `AllocationError` that names the line at fault."""
    try:
        yield
    except FairmeterError:
        raise
    except (Exception, SystemExit) as error:
        raise AllocationError(f"policy {policy} failed: {type(error).__name__}: {error}{_origin(error)}") from error


def _origin(error: BaseException) -> str:
    """Name the innermost line of a traceback that is neither in fairmeter's core nor in a library."""
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    core = str(Path(__file__).with_name("_"))
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith((*libraries, core, "<")):
            return f" (at {frame.filename}:{frame.lineno})"
    return ""
