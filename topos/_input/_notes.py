"""Carries what a reader had to assume up to the scenario's warnings, however deep the reader is."""

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import ParamSpec

from fairmeter._errors import InputError
from fairmeter._scenarios import Scenario
from fairmeter.topos._input._names import as_text, look_alikes

P = ParamSpec("P")
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(assumption: str) -> None:
    """Add a warning to the scenario that is being loaded. If none is, it is a Python warning."""
    assumption = as_text(assumption)
    if (notes := _notes.get()) is None:
        warnings.warn(assumption, stacklevel=2)
    elif assumption not in notes:
        notes.append(assumption)


def note_cases(where: str, what: str, first: str, count: int) -> None:
    """One warning for `count` cases of a kind, which shows the `first`. A cure may follow a semicolon in `what`."""
    more = f" and {count - 1:,} more" if count > 1 else ""
    assumption, semicolon, cure = what.partition(";")
    note(f"{where}: {assumption}: {first}{more}{semicolon}{cure}")


def keeping_notes(load: Callable[P, Scenario]) -> Callable[P, Scenario]:
    """`load`, with the notes made during it among its scenario's warnings, and with errors that are safe to print."""

    @wraps(load)
    def loader(*args: P.args, **kwargs: P.kwargs) -> Scenario:
        notes: list[str] = []
        token = _notes.set(notes)
        try:
            scenario = load(*args, **kwargs)
        except InputError as error:
            error.args = (as_text(str(error)),)
            error.cause = as_text(error.cause)
            raise
        finally:
            _notes.reset(token)
        return replace(scenario, warnings=(*notes, *map(as_text, scenario.warnings)))

    return loader


def note_look_alikes(names: Iterable[str], locate: Callable[[str], str]) -> None:
    """Warn of nodes such as `Bern` and `bern`, which are likely to be meant as one. `locate` gives a name's place."""
    if pairs := look_alikes(names):
        first, second = pairs[0]
        what = "names that differ only in letter case or spacing are different nodes"
        note_cases(locate(second), what, f"{first!r} beside {second!r}", len(pairs))
