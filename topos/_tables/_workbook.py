"""Reads the sheets of an `.xlsx` workbook, through openpyxl, as a spreadsheet shows them."""

import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from fairmeter._errors import InputError
from fairmeter._model import unit_kind
from fairmeter._policies import suggest
from fairmeter.topos._input import Source, likeness
from fairmeter.topos._limits import MAX_BYTES, MAX_CELLS, MAX_VALUES
from fairmeter.topos._tables._numbers import Exact
from fairmeter.topos._tables._table import MOST_TITLES, Grid, Row, trimmed

_LAST_ROW = 2**20  # of a sheet, by the format
_MOST_SETTINGS = 200_000  # elements of the parts that hold no cells, each of which openpyxl makes a large object
_SETTINGS = re.compile(r"(styles|workbook|\[Content_Types\]|docProps/\w+|chartsheets/\w+)\.xml$|\.rels$")
_CELL_END = re.compile(rb"</(?:\w+:)?c>")
_STRING = re.compile(rb"<(?:\w+:)?(?:si|r)[ />]")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")


def sheet_grids(source: Source) -> list[Grid]:
    """The chosen sheet, or else every visible one with something on it."""
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl would not keep
            has_formulas = _survey(source.path)
            values = _open(source.path, stack, formulas=False)
            formulas = _open(source.path, stack, formulas=True) if has_formulas else None
            grids = [_grid(source, sheet, formulas) for sheet in _chosen(source, values.worksheets)]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{source.path}: cannot read it: {error.strerror or error}") from None
    except Exception as error:  # a damaged part can raise almost anything, from zipfile, the parser or openpyxl
        cause = f"this is not an .xlsx workbook, or it is damaged or has a password ({error})"
        raise InputError(f"{source.path}: {cause}") from None
    if not any(grid.top for grid in grids):
        raise InputError(f"{grids[0].name if grids else source.path}: it is empty")
    return [grid for grid in grids if grid.top]


def _survey(path: Path) -> bool:
    """Refuse a workbook that unpacks to too much, before anything is built. Returns whether it has formulas."""
    with zipfile.ZipFile(path) as archive:
        # zipfile unpacks no more than the size that a part declares.
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path}: it unpacks to more than the limit of {MAX_BYTES // 2**20} MiB; save it as CSV")
        cells = strings = elements = 0
        has_formulas = False
        for part in archive.infolist():
            for number, chunk in enumerate(_chunks(archive, part)):
                if number == 0 and not chunk.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n\t").startswith(b"<"):
                    break  # a picture
                if b"<!DOCTYPE" in chunk.replace(b"\0", b""):
                    raise InputError(f"{path}: {part.filename} has a DOCTYPE, which is not read")
                weight = MAX_VALUES // _MOST_SETTINGS if _SETTINGS.search(part.filename) else 1
                elements += weight * (chunk.count(b"<") - chunk.count(b"</"))
                cells += len(_CELL_END.findall(chunk))
                strings += len(_STRING.findall(chunk))
                has_formulas = has_formulas or bool(_FORMULA.search(chunk))
                if max(cells, strings) > MAX_CELLS or elements > MAX_VALUES:
                    raise _too_large(path)
    return has_formulas


def _chunks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """A part in pieces that cut no tag in two."""
    with archive.open(part) as file:
        rest = b""
        while piece := file.read(2**20):
            chunk = rest + piece
            end = chunk.rfind(b">") + 1 or len(chunk)
            rest = chunk[end:]
            yield chunk[:end]


def _too_large(name: object) -> InputError:
    return InputError(
        f"{name}: it has more cells or styles than the limit of {MAX_CELLS:,} cells allows; save it as CSV"
    )


def _open(path: Path, stack: ExitStack, formulas: bool) -> Any:
    file = stack.enter_context(path.open("rb"))  # by its name, openpyxl would refuse one in capitals
    book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas, keep_links=False)
    return stack.enter_context(closing(book))


def _chosen(source: Source, sheets: list[Any]) -> list[Any]:
    if source.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in sheets if likeness(sheet.title) == likeness(source.sheet)]:
        return named[:1]
    if source.sheet in map(str, range(1, len(sheets) + 1)):
        return [sheets[int(source.sheet) - 1]]
    hint = suggest(source.sheet, [sheet.title for sheet in sheets])
    raise InputError(f"{source.path}: no sheet is called {source.sheet!r}; {hint}")


def _grid(source: Source, sheet: Any, formulas: Any) -> Grid:
    name = f"{source.path}[{sheet.title}]"
    rows: dict[int, list[str]] = {}
    written = _cells(formulas[sheet.title], name) if formulas else None
    for line, cells in enumerate(_cells(sheet, name), 1):
        texts = [_text(cell) for cell in cells]
        for at, cell in enumerate(next(written) if written else ()):
            if cell.data_type == "f" and cells[at].value is None and cells[at].data_type != "str":
                cure = "open the workbook in a spreadsheet and save it"
                raise InputError(
                    f"{name}:{line}: the formula in {get_column_letter(at + 1)}{line} has no value; {cure}"
                )
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows[line] = texts
    _fill_merged(rows, sheet, name)
    margin = min((next(at for at, cell in enumerate(cells) if cell) for cells in rows.values()), default=0)
    ordered = [Row(line, cells[margin:]) for line, cells in rows.items()]
    return Grid(source, ordered[:MOST_TITLES], partial(_rows_from, ordered), sheet=sheet.title)


def _rows_from(rows: list[Row], first: int) -> Iterator[Row]:
    return (row for row in rows if row.line >= first)


def _cells(sheet: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    count = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        count += len(cells)  # with the gaps, which openpyxl fills
        if line > _LAST_ROW or count > MAX_VALUES:
            raise _too_large(name)
        yield cells


def _text(cell: Any) -> str:
    """A cell as text. A number keeps all its digits, and the unit or percent sign that its format shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "".join(trimmed([unicodedata.normalize("NFC", str(value))]))
    shown = cell.number_format.partition(";")[0]
    if shown.endswith("%") and not shown.endswith("\\%"):
        return Exact(f"{100 * value:.15g}%")
    digits = str(int(value)) if abs(value) < 2**53 and value == int(value) else repr(value)
    if re.fullmatch("00+", shown):  # as for a node called 007
        return Exact(digits.zfill(len(shown)))
    scaled = re.search(r"[0#],+(?![0#,])", shown)  # the unit is then that of the number in thousands or millions
    unit = "".join(quoted or letter for quoted, letter in re.findall(r'"([^"]*)"|\\(.)', shown)).strip()
    return Exact(f"{digits} {unit}" if unit_kind(unit) and not scaled else digits)


def _fill_merged(rows: dict[int, list[str]], sheet: Any, name: str) -> None:
    """A cell that is merged downwards holds its value for each row. Only the file says which are: openpyxl skips it."""
    with sheet._get_source() as file:
        merged = _MERGED.findall(file.read())
    room = MAX_CELLS
    for cells in merged:
        column, first, _, last = (int(bound or 0) for bound in range_boundaries(cells.decode()))
        value = rows.get(first, [])[column - 1 : column]
        for line in range(first + 1, last + 1) if value else ():
            if (room := room - column) < 0:
                raise _too_large(name)
            if line in rows:
                rows[line] += [""] * (column - len(rows[line]))
                rows[line][column - 1] = value[0]
