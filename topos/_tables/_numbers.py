"""Numbers as people and spreadsheets write them in cells."""

import re
from collections.abc import Iterable

from fairmeter._errors import InputError
from fairmeter._model import unit_kind
from fairmeter.topos._input import is_error_value

_BLANK = {"", "-", "–", "—"}
_UNKNOWN = {"na", "n/a", "nan", "null", "none", "\\n"}
_DIGITS = re.compile(r"[+-]?([\d.,]*\d)(.*)", re.DOTALL)
_RATE = re.compile(r"[+-]?[.,]?\d(?:[.,'’]?\d|[ \u202f]\d{3}(?!\d))*\.?(?:[eE][+-]?\d+)? ?(\D*)")
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (".,", ",.")}


class Exact(str):
    """A number that a workbook holds as one, so that its decimal mark is not in doubt."""


def is_nothing(cell: str) -> bool:
    """Whether a cell that should hold a value says that there is none."""
    return cell in _BLANK or is_unknown(cell)


def is_unknown(cell: str) -> bool:
    """Whether a cell says that its value is not known, which may not be the same as having none."""
    return cell.lower() in _UNKNOWN


def is_rate(cell: str) -> bool:
    """Whether a cell is a number, bare or with the unit of a rate."""
    match = _RATE.fullmatch(cell) if len(cell) < 100 else None
    return match is not None and (not match[1] or unit_kind(match[1]) in ("rate", "bytes"))


def check_not_error(cell: str) -> None:
    if is_error_value(cell):
        raise InputError(f"{cell} is a spreadsheet's error value; mend the cell, or empty it")


class Numbers:
    """Rewrites a table's numbers with a decimal point. `1,500` is read by the mark that the other numbers use."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        written = (cell for cell in cells if ("." in cell or "," in cell) and not isinstance(cell, Exact))
        marks = {_decimal_mark(match[1]) for cell in written if (match := _DIGITS.match(cell))} - {None}
        self._mark = marks.pop() if len(marks) == 1 else None
        self._commas_part_cells = delimiter == ","

    def plain(self, cell: str) -> str:
        """The cell with no thousands separators and no decimal comma."""
        if isinstance(cell, Exact) or not (match := _DIGITS.match(cell)) or (digits := match[1]).isdigit():
            return str(cell)
        mark = _decimal_mark(digits) or ("." if match[2][:1] in ("e", "E") and "." in digits else self._mark)
        if mark is None and "," not in digits and self._commas_part_cells:
            mark = "."
        if mark is None and _is_grouped(digits):
            whole, part = re.split("[.,]", digits)
            raise InputError(f"{digits} is ambiguous; write {whole}{part} or {whole}.{part}0")
        thousands = "." if mark == "," else ","
        if _GROUPED[thousands].fullmatch(digits):
            digits = digits.replace(thousands, "")
        return cell[: match.start(1)] + digits.replace(",", ".") + match[2]


def _is_grouped(digits: str) -> bool:
    return any(pattern.fullmatch(digits) for pattern in _GROUPED.values())


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that a number shows by itself, if it does."""
    marks: list[str] = re.findall("[.,]", digits)
    if not _is_grouped(digits):
        return marks[0] if len(marks) == 1 else None
    if len(marks) == 1:
        return None
    return "," if marks[0] == "." else "."
