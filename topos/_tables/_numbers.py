"""Read numbers as people and spreadsheets write them in cells."""

import re
from collections.abc import Iterable

from fairmeter._errors import InputError
from fairmeter._units import unit_kind
from fairmeter.topos._input._diagnostics import is_error_value

_BLANK = {"", "-", "–", "—"}
_UNKNOWN = {"na", "n/a", "nan", "null", "none", "\\n"}
_MAX_RATE_LENGTH = 100  # characters
_NUMBER = re.compile(r"(?P<sign>[+-]?)(?P<digits>[\d.,]*\d)(?P<rest>.*)", re.DOTALL)
_RATE = re.compile(r"[+-]?[.,]?\d(?:[.,'’]?\d|[ \u202f]\d{3}(?!\d))*\.?(?:[eE][+-]?\d+)? ?(?P<unit>\D*)")
_GROUPED_BY = {
    ",": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}


class NumericCell(str):
    """The text of a cell that a workbook holds as a number, so that its decimal mark is not in doubt."""


def is_missing(cell: str) -> bool:
    """Tell whether a cell is blank, or says that its value is unknown."""
    return cell in _BLANK or is_unknown(cell)


def is_unknown(cell: str) -> bool:
    """Tell whether a cell says that its value is unknown, which may not be the same as having none."""
    return cell.lower() in _UNKNOWN


def is_rate(cell: str) -> bool:
    """Tell whether a cell is a number, bare or with the unit of a rate."""
    match = _RATE.fullmatch(cell) if len(cell) < _MAX_RATE_LENGTH else None
    if match is None:
        return False
    return not match["unit"] or unit_kind(match["unit"]) in ("rate", "bytes")


def refuse_error_value(cell: str) -> None:
    if is_error_value(cell):
        raise InputError(f"{cell} is a spreadsheet's error value; correct the cell, or empty it")


class NumberFormat:
    """The decimal mark that a table's `cells` use, by which an ambiguous number such as `1,500` is read."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        marks = set()
        for cell in cells:
            may_show_mark = ("." in cell or "," in cell) and not isinstance(cell, NumericCell)
            if may_show_mark and (match := _NUMBER.match(cell)):
                marks.add(_evident_mark(match["digits"]))
        marks.discard(None)
        self._table_mark = marks.pop() if len(marks) == 1 else None
        self._delimiter = delimiter

    @property
    def has_decimal_point(self) -> bool:
        """Whether a number such as `1.500` is one and a half."""
        return self._decimal_mark("1.500", has_exponent=False) == "."

    def normalize(self, cell: str) -> str:
        """Rewrite a cell with a decimal point, and without thousands separators."""
        match = _NUMBER.match(cell)
        if match is None or isinstance(cell, NumericCell) or match["digits"].isdigit():
            return str(cell)
        digits = match["digits"]
        mark = self._decimal_mark(digits, has_exponent=match["rest"].startswith(("e", "E")))
        if mark is None and _is_grouped(digits):
            whole, fraction = re.split("[.,]", digits)
            raise InputError(f"{digits} is ambiguous; write {whole}{fraction} or {whole}.{fraction}0")
        separator = "." if mark == "," else ","
        if _GROUPED_BY[separator].fullmatch(digits):
            digits = digits.replace(separator, "")
        return match["sign"] + digits.replace(",", ".") + match["rest"]

    def _decimal_mark(self, digits: str, has_exponent: bool) -> str | None:
        if mark := _evident_mark(digits):
            return mark
        if has_exponent and "." in digits:
            return "."
        if self._table_mark:
            return self._table_mark
        if self._delimiter == "," and "," not in digits:
            return "."
        return None


def _is_grouped(digits: str) -> bool:
    """Tell whether a number could have thousands separators."""
    return any(pattern.fullmatch(digits) for pattern in _GROUPED_BY.values())


def _evident_mark(digits: str) -> str | None:
    """Find the decimal mark that a number shows by itself, if it does."""
    marks: list[str] = re.findall("[.,]", digits)
    if not _is_grouped(digits):
        return marks[0] if len(marks) == 1 else None
    if len(marks) == 1:
        return None
    return "," if marks[0] == "." else "."
