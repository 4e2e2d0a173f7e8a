"""Keeps what was set through the API on disk, in `state.json`."""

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
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, PolicySpec, UrlSafeName, validate
from fairmeter.topos._input._documents import parse_json
from fairmeter.topos._input._files import read_text
from fairmeter.topos._schema import Entry

FORMAT = 1
_TEMPORARY_FILES = f".{'[0-9a-f]' * 32}.part"  # as `write_file` names them

StateSummary = dict[str, dict[str, Any]]
"""The fields of each switch, link, host, group and flow, under a title such as `flow video`."""


class StoredState(Entry):
    """What the API has set. `revision` counts the changes, and `applied` is what `--check` compares with."""

    format: int = FORMAT
    revision: int = 0
    flows: list[FlowSpec] = Field(default_factory=list)
    groups: dict[UrlSafeName, GroupSpec] = Field(default_factory=dict)
    policy: PolicySpec | None = None
    applied: StateSummary = Field(default_factory=dict)


def state_file(folder: Path) -> Path:
    """Return the path of the one file that holds the state."""
    return folder / "state.json"


def read_state(folder: Path) -> StoredState:
    """Read the state in a folder, or return an empty one. No lock is needed, since the file is replaced atomically."""
    path = state_file(folder)
    with suppress(PermissionError):  # reading it will say so
        if not path.exists():
            return StoredState()
    document = parse_json(read_text(path), str(path))
    version = document.data.get("format") if isinstance(document.data, dict) else None
    if isinstance(version, int) and version > FORMAT:
        cause = f"it has format {version}, and this version reads up to {FORMAT}; upgrade fairmeter"
        raise InputError(cause, file=str(path))
    if version not in range(1, FORMAT + 1):
        raise InputError("this is not a controller's state", file=str(path))
    return _upgrade(validate(StoredState, document))


def _upgrade(stored: StoredState) -> StoredState:
    """Restate what an older version stored in today's terms. Every such upgrade belongs here."""
    if "settings" in stored.applied:
        # Version 0.1 recorded these only where they had other values.
        implied = {"enforce": "meter", "routing": "shortest", "forwarding": "fairmeter"}
        stored.applied["settings"] = implied | stored.applied["settings"]
    return stored


class Store:
    """The exclusive right to write a state folder. A process holds it until it closes the store or ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        new_folders = [path for path in (folder, *folder.parents) if not os.path.isdir(path)]
        make_folder(folder)
        self._lock_fd = _open_lock_file(folder / "lock")
        try:
            fcntl.flock(self._lock_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            cause = "another controller is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise PrerequisiteError(f"cannot lock {folder}: {cause}") from None
        for path in new_folders:
            _sync_folder(path.parent)
        for leftover in folder.glob(_TEMPORARY_FILES):  # of a write that was cut short
            with suppress(OSError):
                leftover.unlink()

    def save(self, stored: StoredState) -> None:
        """Replace the state. It is on the disk when this returns."""
        write_file(state_file(self.folder), stored.model_dump_json(indent=1, exclude_none=True) + "\n")

    def close(self) -> None:
        """Release the folder for another controller."""
        os.close(self._lock_fd)


def _open_lock_file(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        if error.errno == errno.EROFS:  # as after a disk error; what is stored can still be enforced
            with suppress(OSError):
                return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # shared folders of virtual machines cannot do this
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
