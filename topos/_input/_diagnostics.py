"""Errors and warnings about input: where they point, how they reach the user, and the checks on names.

A *note* is a warning that says what a reader assumed. Notes are collected in a context variable, so a reader at any
depth can add one to the scenario that is being loaded.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import NamedTuple, ParamSpec

from fairmeter._errors import InputError, Place, Subject
from fairmeter._scenario import Scenario

CONTROL_CHARACTERS = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
"""Matches a character that a terminal obeys, that reorders text, or that cannot be printed."""

# #N/A, #REF!, #NAME? and their translations; a column that is too narrow; and LibreOffice's Err:502.
_ERROR_VALUE = re.compile(r"#(N/[A-Z]|NV|Н/Д|GETTING_DATA|[^\sa-z#]{2,15}[!?]|#{2,})|Err:\d{3}|#n/a")
_ACCENTS = re.compile("[\u0300-\u036f]")
_NAME_PART = re.compile(r"(?:^-)?\d+|[^\W\d_]|[^\0-\u024f\u2000-\u206f]")  # a number, a letter or a non-Latin sign

P = ParamSpec("P")
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class Location(NamedTuple):
    """Where something stands in the input. It prints as `x.yaml:7: flows[2]`, without the unknown parts."""

    file: str
    line: int | None = None
    place: Place = ()
    subject: Subject | None = None

    def __str__(self) -> str:
        return str(self.error(""))

    def error(self, cause: object) -> InputError:
        """Make an error at this location."""
        return InputError(cause, file=self.file, line=self.line, place=self.place, subject=self.subject)

    def note(self, assumption: str) -> None:
        """Warn of an assumption at this location."""
        note(f"{self}: {assumption}")

    def note_cases(self, assumption: str, example: str, count: int) -> None:
        """Warn once of `count` cases of an assumption, of which `example` is the first.

        Advice may follow a semicolon in `assumption`. It is printed after the example.
        """
        if count > 1:
            example += f" and {count - 1:,} more"
        summary, semicolon, advice = assumption.partition(";")
        self.note(f"{summary}: {example}{semicolon}{advice}")


def note(assumption: str) -> None:
    """Add a warning to the scenario that is being loaded. If there is none, issue a Python warning."""
    assumption = escape_controls(assumption)
    notes = _notes.get()
    if notes is None:
        warnings.warn(assumption, stacklevel=2)
    elif assumption not in notes:
        notes.append(assumption)


@contextmanager
def notes_held_back() -> Iterator[list[str]]:
    """Collect the notes of a block in a list, for the caller to pass on or to drop."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def collecting_notes(load: Callable[P, Scenario]) -> Callable[P, Scenario]:
    """Wrap a loader, so that its notes become the scenario's warnings and its errors are safe to print."""

    @wraps(load)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Scenario:
        try:
            with notes_held_back() as notes:
                scenario = load(*args, **kwargs)
        except InputError as error:
            error.args = (escape_controls(str(error)),)
            error.cause = escape_controls(error.cause)
            raise
        return replace(scenario, warnings=(*notes, *map(escape_controls, scenario.warnings)))

    return wrapper


def escape_controls(message: str) -> str:
    """Spell out the control characters in a message.

    >>> print(escape_controls("\\x1b[31mx"))
    \\x1b[31mx
    """
    return re.sub(CONTROL_CHARACTERS, lambda control: ascii(control[0])[1:-1], message)


def abbreviate(items: Sequence[str], limit: int) -> str:
    """Join the first `limit` items with commas, and add an ellipsis if there are more."""
    shown = ", ".join(items[:limit])
    return f"{shown}, …" if len(items) > limit else shown


def is_error_value(cell: str) -> bool:
    """Tell whether a spreadsheet wrote `cell` in place of a value that it could not compute."""
    return cell.startswith(("#", "E")) and bool(_ERROR_VALUE.fullmatch(cell))


def fold_name(name: str) -> str:
    """Remove differences of letter case, spacing and character width from a name."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _bare_spelling(name: str) -> str:
    """Reduce a name to its letters and numbers. Numbers stay apart, since `s1-1` is not meant as `s11`."""
    folded = fold_name(name)
    unaccented = _ACCENTS.sub("", unicodedata.normalize("NFD", folded))
    return " ".join(_NAME_PART.findall(unaccented)) or folded


def note_similar_names(names: Iterable[str], locate: Callable[[str], Location]) -> None:
    """Warn of distinct names such as `Bern`, `bern` and `Bern.`, which are probably meant as one node."""
    first_spellings: dict[str, str] = {}
    similar = []
    for name in names:
        first = first_spellings.setdefault(_bare_spelling(name), name)
        if first != name:
            similar.append((first, name))
    if similar:
        first, second = similar[0]
        assumption = "names that differ only in letter case or spacing, or by a stray mark, are different nodes"
        locate(second).note_cases(assumption, f"{first!r} beside {second!r}", len(similar))
