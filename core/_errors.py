"""The errors that fairmeter raises on purpose. Their text is written for the user."""

from collections.abc import Sequence


class FairmeterError(Exception):
    """Something failed for a reason that the message names."""


class InputError(FairmeterError, ValueError):
    """The input is wrong. The message names the place and the cause."""


class PrerequisiteError(FairmeterError):
    """The machine lacks something. The message says how to get it."""


class AllocationError(FairmeterError):
    """A policy failed, or returned rates that the network cannot carry."""


class RunError(FairmeterError):
    """The lab, the controller or a switch failed."""


def name_some(names: Sequence[str], noun: str = "flow") -> str:
    """For a message: `flow a`, or `7 flows (a, b, c, …)`."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    return f"{len(names)} {noun}s ({', '.join(names[:3])}{', …' * (len(names) > 3)})"
