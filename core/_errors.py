"""The errors that fairmeter raises on purpose. Their text is written for the user."""

from __future__ import annotations

import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value, such as `("flows", 2, "demand")`."""


class Subject(NamedTuple):
    """The thing that an error is about, such as `Subject("flow", "video")`."""

    kind: str
    name: str


def format_place(place: Place) -> str:
    """Write a place as users see it: `flows[2].demand`."""
    steps = [f"[{key}]" if isinstance(key, int) else f".{key}" for key in place]
    return "".join(steps).removeprefix(".")


class FairmeterError(Exception):
    """Something failed for a reason that the message names.

    The message is `file:line: place: subject: cause`, without the parts that are unknown. Each part is also an
    attribute, so no caller needs to take the message apart.
    """

    def __init__(
        self,
        cause: object = "",
        *,
        file: str = "",
        line: int | None = None,
        place: Place = (),
        subject: Subject | None = None,
    ) -> None:
        self.cause = str(cause)
        self.file = file
        self.line = line
        self.place = place
        self.subject = subject
        parts = [
            file if line is None else f"{file}:{line}",
            format_place(place),
            " ".join(subject).strip() if subject else "",
            self.cause,
        ]
        super().__init__(": ".join(part for part in parts if part))


class InputError(FairmeterError, ValueError):
    """The input is wrong. The message names the place and the cause."""


class PrerequisiteError(FairmeterError):
    """The machine lacks something. The message says how to get it."""


class AllocationError(FairmeterError):
    """A policy failed, or returned rates that the network cannot carry."""


class RunError(FairmeterError):
    """The lab, the controller or a switch failed."""


def name_some(names: Sequence[str], noun: str = "flow") -> str:
    """Name a few things for a message: `flow a`, or `7 flows (a, b, c, …)`."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    return f"{len(names)} {noun}s ({abbreviate(names, 3)})"


def count_of(number: int, noun: str, plural: str = "") -> str:
    """Count things for a message: `1 flow`, or `3 flows`. Give a `plural` that is not the noun with an s."""
    if number == 1:
        return f"1 {noun}"
    return f"{number} {plural or noun + 's'}"


def abbreviate(names: Sequence[str], limit: int) -> str:
    """Join the first `limit` names with commas, and add an ellipsis if there are more."""
    listed = ", ".join(names[:limit])
    return f"{listed}, …" if len(names) > limit else listed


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
