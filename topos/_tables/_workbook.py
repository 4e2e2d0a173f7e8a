"""Read the sheets of an `.xlsx` workbook with openpyxl, as a spreadsheet shows them."""

import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter._units import unit_kind
from fairmeter.topos._input._diagnostics import fold_name
from fairmeter.topos._input._files import Source
from fairmeter.topos._limits import MAX_BYTES, MAX_CELLS, MAX_VALUES
from fairmeter.topos._tables._numbers import NumericCell
from fairmeter.topos._tables._table import MAX_TOP_ROWS, Grid, Row, first_filled, trim_cells

_MAX_ROWS = 2**20  # of a sheet, by the format
_MAX_EXACT_INTEGER = 2**53  # in a float
_TOO_LARGE = f"it has more cells or styles than the limit of {MAX_CELLS:,} cells allows; save it as CSV"

_SETTINGS_PART = re.compile(r"(styles|workbook|\[Content_Types\]|docProps/\w+|chartsheets/\w+)\.xml$|\.rels$")
_SETTING_COST = 25  # openpyxl makes a large object of each element in such a part
_XML_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\0\s]*<")
_CELL_END = re.compile(rb"</(?:\w+:)?c>")
_SHARED_STRING = re.compile(rb"<(?:\w+:)?(?:si|r)[ />]")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_MERGED_RANGE = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")


def read_sheets(source: Source) -> list[Grid]:
    """Read the chosen sheet, or else every visible one that is not empty."""
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore")  # about styles and extensions that openpyxl would not keep
            has_formulas = _inspect_archive(source.path)
            values = _open(source.path, stack, formulas=False)
            formulas = _open(source.path, stack, formulas=True) if has_formulas else None
            grids = [_read_sheet(source, sheet, formulas) for sheet in _select_sheets(source, values.worksheets)]
    except InputError:
        raise
    except OSError as error:
        raise source.at().error(f"cannot read it: {error.strerror or error}") from None
    except Exception as error:  # a damaged part can raise almost anything, from zipfile, the parser or openpyxl
        raise source.at().error(
            f"this is not an .xlsx workbook, or it is damaged or has a password ({error})"
        ) from None
    filled = [grid for grid in grids if grid.top]
    if not filled:
        location = grids[0].at() if grids else source.at()
        raise location.error("it is empty")
    return filled


def _inspect_archive(path: Path) -> bool:
    """Refuse a workbook that would take too much memory to open, and tell whether it has formulas.

    openpyxl loads the styles, the shared strings and each row whole, so they cannot be counted as they are built.
    """
    file = str(path)
    cells = 0
    strings = 0
    elements = 0
    has_formulas = False
    with zipfile.ZipFile(path) as archive:
        # zipfile unpacks no more than the size that a part declares.
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_BYTES // 2**20} MiB; save it as CSV", file=file
            )
        for part in archive.infolist():
            with archive.open(part) as stream:
                data = stream.read(part.file_size)
            if not _XML_START.match(data):
                continue  # such as a picture
            if b"<!DOCTYPE" in data.replace(b"\0", b""):
                raise InputError(f"{part.filename} has a DOCTYPE, which is not read", file=file)
            cost = _SETTING_COST if _SETTINGS_PART.search(part.filename) else 1
            elements += cost * (data.count(b"<") - data.count(b"</"))
            strings += sum(1 for _ in _SHARED_STRING.finditer(data))
            cells += sum(1 for _ in _CELL_END.finditer(data))
            if max(cells, strings) > MAX_CELLS or elements > MAX_VALUES:
                raise InputError(_TOO_LARGE, file=file)
            if _FORMULA.search(data):
                has_formulas = True
    return has_formulas


def _open(path: Path, stack: ExitStack, *, formulas: bool) -> Any:
    """Open a workbook, whose cells give either their formulas or the values stored for them."""
    file = stack.enter_context(path.open("rb"))  # given the name, openpyxl would refuse a suffix in capitals
    book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas, keep_links=False)
    return stack.enter_context(closing(book))


def _select_sheets(source: Source, sheets: list[Any]) -> list[Any]:
    if source.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        if fold_name(sheet.title) == fold_name(source.sheet):
            return [sheet]
    for number, sheet in enumerate(sheets, 1):
        if source.sheet == str(number):
            return [sheet]
    hint = suggest(source.sheet, [sheet.title for sheet in sheets])
    raise source.at().error(f"no sheet is called {source.sheet!r}; {hint}")


def _read_sheet(source: Source, sheet: Any, formulas: Any) -> Grid:
    """Read one sheet. `formulas` is the same workbook opened for its formulas, or None if it has none."""
    name = f"{source.path}[{sheet.title}]"
    formula_rows = _iter_rows(formulas[sheet.title], name) if formulas else None
    texts_by_line: dict[int, list[str]] = {}
    for line, cells in enumerate(_iter_rows(sheet, name), 1):
        if formula_rows:
            _check_formulas(next(formula_rows), cells, name, line)
        texts = [_cell_text(cell) for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            texts_by_line[line] = texts
    _fill_merged_cells(texts_by_line, sheet, name)
    margin = min(map(first_filled, texts_by_line.values()), default=0)
    rows = [Row(line, texts[margin:]) for line, texts in texts_by_line.items()]
    return Grid(source, top=rows[:MAX_TOP_ROWS], rows_from=partial(_rows_from, rows), sheet=sheet.title)


def _rows_from(rows: list[Row], first_line: int) -> Iterator[Row]:
    return (row for row in rows if row.line >= first_line)


def _iter_rows(sheet: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    count = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        count += len(cells)  # with the gaps, which openpyxl fills
        if line > _MAX_ROWS or count > MAX_VALUES:
            raise InputError(_TOO_LARGE, file=name)
        yield cells


def _check_formulas(formulas: Sequence[Any], values: Sequence[Any], name: str, line: int) -> None:
    """Refuse a formula for which no value is stored. One whose value is empty text has the type `str`."""
    for column, (formula, stored) in enumerate(zip(formulas, values, strict=True), 1):
        if formula.data_type == "f" and stored.value is None and stored.data_type != "str":
            address = f"{get_column_letter(column)}{line}"
            cause = f"the formula in {address} has no value; open the workbook in a spreadsheet and save it"
            raise InputError(cause, file=name, line=line)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "".join(trim_cells([unicodedata.normalize("NFC", str(value))]))
    positive_format = cell.number_format.partition(";")[0]
    return NumericCell(_number_text(value, positive_format))


def _number_text(value: float, number_format: str) -> str:
    """Write a number with all its digits, and with the unit or the percent sign that its format shows."""
    if number_format.endswith("%") and not number_format.endswith("\\%"):
        return f"{100 * value:.15g}%"
    is_whole = abs(value) < _MAX_EXACT_INTEGER and value == int(value)
    digits = str(int(value)) if is_whole else repr(value)
    if re.fullmatch("00+", number_format):  # as for a node called 007
        return digits.zfill(len(number_format))
    literals = re.findall(r'"([^"]*)"|\\(.)', number_format)
    unit = "".join(quoted + escaped for quoted, escaped in literals).strip()
    # A trailing comma shows the number in thousands, so the unit is not that of the stored value.
    is_scaled = re.search(r"[0#],+(?![0#,])", number_format)
    return f"{digits} {unit}" if unit_kind(unit) and not is_scaled else digits


def _fill_merged_cells(texts_by_line: dict[int, list[str]], sheet: Any, name: str) -> None:
    """Copy the value of a cell that is merged downwards into each of its rows."""
    with sheet._get_source() as file:  # openpyxl skips the merged ranges of a read-only sheet
        merged_ranges = _MERGED_RANGE.findall(file.read())
    padded_cells = 0
    for merged in merged_ranges:
        column, first_line, _, last_line = range_boundaries(merged.decode())
        assert column is not None and first_line is not None and last_line is not None  # the pattern demands them
        first_texts = texts_by_line.get(first_line, [])
        if len(first_texts) < column:
            continue
        for line in range(first_line + 1, last_line + 1):
            padded_cells += column
            if padded_cells > MAX_CELLS:
                raise InputError(_TOO_LARGE, file=name)
            if texts := texts_by_line.get(line):
                texts.extend([""] * (column - len(texts)))
                texts[column - 1] = first_texts[column - 1]
