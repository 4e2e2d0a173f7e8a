"""What a check finds."""

from __future__ import annotations

from typing import NamedTuple

from fairmeter._result import CheckStatus


class Outcome(NamedTuple):
    """A check's finding on one period, or on the whole run."""

    status: CheckStatus
    text: str = ""  # what is wrong, or why the check was not made
    may_be_machine: bool = False  # whether a machine that fell behind would explain it


PASSED = Outcome("passed")


def failed(problem: str, *, may_be_machine: bool = True) -> Outcome:
    """Return the outcome of a check that found a problem."""
    return Outcome("failed", problem, may_be_machine)


def not_made(reason: str) -> Outcome:
    """Return the outcome of a check that applies, but lacks what it needs."""
    return Outcome("not made", reason)
