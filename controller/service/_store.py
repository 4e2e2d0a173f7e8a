"""What was set through the API, on disk."""

from __future__ import annotations

import errno
import fcntl
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._files import make_folder, write_file
from fairmeter.controller.service._schema import FlowName, FlowSpec, GroupSpec, PolicySpec, validate
from fairmeter.topos._input import parse_json, read_text
from fairmeter.topos._schema import Entry

FORMAT = 1
Summary = dict[str, dict[str, Any]]  # the fields of each switch, link, host and flow, under its title


class Stored(Entry):
    """What the API has set. `revision` counts the changes, and `applied` is what `--check` compares with."""

    format: int = FORMAT
    revision: int = 0
    flows: list[FlowSpec] = Field(default_factory=list)
    groups: dict[FlowName, GroupSpec] = Field(default_factory=dict)
    policy: PolicySpec | None = None
    applied: Summary = Field(default_factory=dict)


def state_file(folder: Path) -> Path:
    """The one file that holds the state."""
    return folder / "state.json"


def read_state(folder: Path) -> Stored:
    """The state in a folder. It needs no lock, since the file is only ever replaced whole."""
    path = state_file(folder)
    with suppress(PermissionError):  # reading it will say so
        if not path.exists():
            return Stored()
    document = parse_json(read_text(path), str(path))
    found = document.data.get("format") if isinstance(document.data, dict) else None
    if isinstance(found, int) and found > FORMAT:
        raise InputError(f"{path}: it has format {found}, and this version reads up to {FORMAT}; upgrade fairmeter")
    if found != FORMAT:
        raise InputError(f"{path}: this is not a controller's state")
    return validate(Stored, document)


class Store:
    """The right to write a state folder, which one process holds until it closes it or ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        created = [path for path in (folder, *folder.parents) if not os.path.isdir(path)]
        make_folder(folder)
        self._lock = _open_lock(folder / "lock")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            cause = "another controller is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise PrerequisiteError(f"cannot lock {folder}: {cause}") from None
        for path in created:
            _sync(path.parent)
        for draft in folder.glob(f".{'[0-9a-f]' * 32}.part"):  # of a write that was cut short
            with suppress(OSError):
                draft.unlink()

    def save(self, stored: Stored) -> None:
        """Replace the state. It is on the disk when this returns."""
        write_file(state_file(self.folder), stored.model_dump_json(indent=1, exclude_none=True) + "\n")

    def close(self) -> None:
        """Let another controller have the folder."""
        os.close(self._lock)


def _open_lock(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        if error.errno == errno.EROFS:  # as after a disk error; what is stored can still be enforced
            with suppress(OSError):
                return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _sync(folder: Path) -> None:
    with suppress(OSError):  # shared folders of virtual machines cannot do this
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
