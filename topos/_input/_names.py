"""What can be wrong with a name from a file: it drives the terminal, is a spreadsheet's error, or has a twin."""

import re
import unicodedata
from collections.abc import Iterable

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
