"""Opens a file of tables, and picks the sheet to read if it has several."""

import re
from collections.abc import Callable, Sequence

from fairmeter._errors import InputError
from fairmeter.topos._input import WORKBOOKS, Source, note
from fairmeter.topos._tables._delimited import text_grids
from fairmeter.topos._tables._table import Grid


def grids_of(source: Source, choices: Sequence[str], title: str, holds: Callable[[Grid], bool]) -> list[Grid]:
    """The ways to read a file that takes `choices`.

    Of a workbook that is the first sheet that `holds` what is wanted, and by preference has a name like `title`.
    """
    if source.suffix not in WORKBOOKS:
        source.allow(*choices)
        grids = text_grids(source)
        if not any(grid.top for grid in grids):
            raise InputError(f"{source.path}:1: found no header, and no rows: it is empty")
        return grids
    from fairmeter.topos._tables._workbook import sheet_grids  # openpyxl is slow to import

    source.allow("sheet", *choices)
    sheets = sheet_grids(source)
    chosen = max(sheets, key=lambda grid: (holds(grid), bool(re.search(title, grid.sheet, re.IGNORECASE))))
    if others := [grid.sheet for grid in sheets if grid is not chosen]:
        cure = "add ,sheet=NAME to the file's name to choose"
        note(f"{source.path}: the sheet {chosen.sheet} is read, and not {', '.join(others)}; {cure}")
    return [chosen]


def no_header(grids: Sequence[Grid], needs: str) -> InputError:
    """The error for a file in which no table was found, at its first row."""
    grid = max((grid for grid in grids if grid.top), key=lambda grid: (grid.delimiter != " ", len(grid.top[0].cells)))
    first = grid.top[0]
    shown = ", ".join(cell[:20] for cell in first.cells[:8]) + ", …" * (len(first.cells) > 8)
    return InputError(f"{grid.where(first.line)}: found no header; the first row is {shown}, but {needs}")
