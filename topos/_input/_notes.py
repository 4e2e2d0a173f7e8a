"""Carries what a reader had to assume up to the scenario's warnings, however deep the reader is."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import ParamSpec

from fairmeter._scenario import Scenario

P = ParamSpec("P")
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(assumption: str) -> None:
    """Add a warning to the scenario that is being loaded. If none is, it is a Python warning."""
    if (notes := _notes.get()) is None:
        warnings.warn(assumption, stacklevel=2)
    elif assumption not in notes:
        notes.append(assumption)


def keeping_notes(load: Callable[P, Scenario]) -> Callable[P, Scenario]:
    """`load`, with the notes made during it among its scenario's warnings."""

    @wraps(load)
    def loader(*args: P.args, **kwargs: P.kwargs) -> Scenario:
        notes: list[str] = []
        token = _notes.set(notes)
        try:
            scenario = load(*args, **kwargs)
        finally:
            _notes.reset(token)
        return replace(scenario, warnings=(*notes, *scenario.warnings))

    return loader
