"""What was set through the API, on disk."""

from __future__ import annotations

import errno
import fcntl
import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field
from pydantic_core import to_json

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._files import make_folder, write_file
from fairmeter.controller.service._entries import FlowName, FlowSpec, GroupSpec, PolicySpec, validate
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
        self._flows, self._applied = _Lines(), _Lines()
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
        flows, titles, entries = stored.flows, list(stored.applied), list(stored.applied.values())
        small = stored.model_dump(mode="json", exclude={"flows", "applied"})
        if not stored.groups:
            del small["groups"]  # so that an older version can still read it
        parts = {key: json.dumps(value) for key, value in small.items()}
        parts["flows"] = "[" + self._flows.join(flows, lambda n: flows[n].model_dump_json(exclude_none=True)) + "]"
        parts["applied"] = "{" + self._applied.join(entries, lambda n: _member(titles[n], entries[n])) + "}"
        members = ",\n".join(f' "{key}": {text}' for key, text in parts.items())
        write_file(state_file(self.folder), f"{{\n{members}\n}}\n")

    def close(self) -> None:
        """Let another controller have the folder."""
        os.close(self._lock)


class _Lines:
    """Writes a list an item to a line, and keeps the lines, since most items are the same objects the next time."""

    def __init__(self) -> None:
        self._items: Sequence[object] = ()
        self._lines: list[str] = []

    def join(self, items: Sequence[object], write: Callable[[int], str]) -> str:
        """`write` makes the line for a position."""
        known = dict(zip(map(id, self._items), self._lines, strict=True))
        lines = [line or f"\n  {write(number)}" for number, line in enumerate(map(known.get, map(id, items)))]
        self._items, self._lines = items, lines
        return ",".join(lines)


def _member(title: str, fields: dict[str, Any]) -> str:
    return f"{json.dumps(title)}: {to_json(fields).decode()}"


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
