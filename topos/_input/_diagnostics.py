"""What can be wrong with a name from a file: it drives the terminal, is a spreadsheet's error, or has a twin."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import ParamSpec

from fairmeter._errors import InputError
from fairmeter._scenarios import Scenario

CONTROLS = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
"""The characters that a terminal obeys, that reorder text, or that cannot be printed."""

# #N/A, #REF!, #NAME? and their translations; a column that is too narrow; and LibreOffice's Err:502.
_ERROR_VALUE = re.compile(r"#(N/[A-Z]|NV|Н/Д|GETTING_DATA|[^\sa-z#]{2,15}[!?]|#{2,})|Err:\d{3}|#n/a")


def as_text(message: str) -> str:
    """A message with its control characters spelt out.

    >>> print(as_text("\\x1b[31mx"))
    \\x1b[31mx
    """
    return re.sub(CONTROLS, lambda control: ascii(control[0])[1:-1], message)


def is_error_value(cell: str) -> bool:
    """Whether a spreadsheet wrote `cell` in place of a value that it could not work out."""
    return cell[:1] in "#E" and bool(_ERROR_VALUE.fullmatch(cell))


def likeness(name: str) -> str:
    """What names share that differ only in letter case, spacing or the width of their letters."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def look_alikes(names: Iterable[str]) -> list[tuple[str, str]]:
    """Each name that differs from an earlier one only so, after that one."""
    first: dict[str, str] = {}
    pairs = ((first.setdefault(likeness(name), name), name) for name in dict.fromkeys(names))
    return [(earlier, name) for earlier, name in pairs if earlier != name]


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
