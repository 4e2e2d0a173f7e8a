"""`sweep.json`: which cells a sweep has, and where in its grid each stands. Their figures are in their results."""

from __future__ import annotations

import csv
import os
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from fairmeter._errors import InputError, format_place
from fairmeter._files import write_file
from fairmeter._result import RESULT_FILE

SWEEP_FILE = "sweep.json"
CELLS_FILE = "cells.csv"
CELLS_FOLDER = "cells"
_FORMULA_STARTS = ("'=", "'+", "'-", "'@")  # as they stand in CSV, where an apostrophe keeps them text


class IndexedCell(BaseModel):
    """One run. `values` are those of the axes, by key, and `failure` says why it gave no result, if it was tried."""

    scenario: str
    values: dict[str, str] = {}
    policy: str
    options: str = ""
    sample: str = ""
    seed: int
    repeat: int
    key: str = Field(pattern=r"^[0-9a-f]+$")
    failure: str | None = None


class SweepIndex(BaseModel):
    """The cells of the sweep that last ran in a folder, and what a reader of its means should know."""

    format: Literal[1] = 1
    traffic: bool
    notes: list[str] = []
    cells: list[IndexedCell] = Field(min_length=1)

    def save(self, folder: Path) -> None:
        """Write it into a sweep's folder."""
        write_file(folder / SWEEP_FILE, self.model_dump_json() + "\n")

    @classmethod
    def load(cls, folder: Path) -> SweepIndex:
        """Read it from a sweep's folder."""
        is_old = not os.path.exists(folder / SWEEP_FILE)
        path = folder / (CELLS_FILE if is_old else SWEEP_FILE)
        try:
            return cls._upgrade(path) if is_old else cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            cause = "it is missing"
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["loc"] == ("format",):
                raise InputError("a newer fairmeter wrote it; upgrade to read it", file=str(path)) from None
            cause = f"{format_place(fault['loc'])}: {fault['msg']}".removeprefix(": ")
        except (csv.Error, UnicodeError) as error:
            cause = str(error)
        raise InputError(f"cannot list the sweep's cells ({cause}); resume the sweep to list them anew", file=str(path))

    @classmethod
    def _upgrade(cls, path: Path) -> SweepIndex:
        """Make the index of a sweep of version 0.1.0 from its `cells.csv`."""
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, restval=""))
        cells = []
        for row in rows:
            cell = {name: row[name] for name in IndexedCell.model_fields if name in row}
            cell = {name: text[1:] if text.startswith(_FORMULA_STARTS) else text for name, text in cell.items()}
            failure = row.get("problems") if row.get("status") == "failed" else None
            cells.append({**cell, "key": row.get("cell"), "failure": failure})
        return cls.model_validate({"traffic": any(row.get("basis") == "measured" for row in rows), "cells": cells})


def is_sweep(folder: Path) -> bool:
    """Tell whether a folder holds a sweep. A comparison's subfolders, whatever their names, each hold a result."""
    return os.path.isfile(folder / SWEEP_FILE) or (
        os.path.isdir(folder / CELLS_FOLDER) and not os.path.exists(folder / CELLS_FOLDER / RESULT_FILE)
    )
