"""Keeps what was set through the API on disk, in `state.json`, with the controller's own token beside it."""

from __future__ import annotations

import errno
import fcntl
import hashlib
import logging
import os
import shlex
import socket
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import Field

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._files import make_folder, write_file
from fairmeter.controller.service._config import STATE_SUFFIX, Config
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, PolicySpec, UrlSafeName, validate
from fairmeter.controller.service._token import OWNER_ONLY, new_token, read_private_token, token_file
from fairmeter.topos._input._documents import parse_json
from fairmeter.topos._input._files import read_text
from fairmeter.topos._schema import Entry

FORMAT = 1
_LOG = logging.getLogger("fairmeter.service")
_LOCK_FILE = "lock"
_CONFIG_SUFFIXES = (".yaml", ".yml", ".json")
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


def check_not_mislaid(config: Config) -> None:
    """Refuse to begin an empty store if the configuration seems to have been renamed, and its store was not.

    That store lies beside the default folder, has no configuration of its name, and holds writes for the same switches.
    """
    if config.file.state or os.path.lexists(state_file(config.state)):
        return
    parent = config.state.parent
    names_in_use = {path.stem for path in parent.glob("*") if path.suffix.lower() in _CONFIG_SUFFIXES}
    for folder in sorted(parent.glob(f"*{STATE_SUFFIX}")):
        if folder.stem not in names_in_use and _has_writes_for(folder, config.fabric.dpids.values()):
            move = shlex.join(["mv", "-T", str(folder), str(config.state)])
            cause = (
                f"it has no store yet, and {folder.name} holds what the API set on these switches. "
                f"If this file was renamed, run `{move}`. To start empty, add `state: {config.state.name}`"
            )
            raise InputError(cause, file=config.document.name)


def _has_writes_for(folder: Path, dpids: Iterable[int]) -> bool:
    """Tell whether a folder holds anything that was set through the API, for one of some switches."""
    try:
        stored = read_state(folder)
    except InputError:  # not a store, or not ours to read
        return False
    stored_dpids = {fields.get("dpid") for fields in stored.applied.values()}
    shares_a_switch = any(f"{dpid:016x}" in stored_dpids for dpid in dpids)
    return shares_a_switch and bool(stored.flows or stored.groups or stored.policy)


def _upgrade(stored: StoredState) -> StoredState:
    """Restate what an older version stored in today's terms. Every such upgrade belongs here."""
    if "settings" in stored.applied:
        # Version 0.1 recorded these only where they had other values.
        implied = {"enforce": "meter", "routing": "shortest", "forwarding": "fairmeter"}
        stored.applied["settings"] = implied | stored.applied["settings"]
    return stored


class Store:
    """The exclusive right to write a state folder. A process holds it until it closes the store or ends.

    Two locks keep other controllers out. One is on a file in the folder, and is seen from every network namespace.
    The other is on the folder's name, and holds even while the folder is deleted.

    Attributes:
        is_new: whether the folder held no state when it was opened.
        token: the controller's own token, once `keep_token` was called.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.token: bytes | None = None
        self._token_is_saved = False
        self._saved_version: tuple[int, ...] | None = None
        self._name_lock = _lock_name(folder)
        try:
            self._lock_file = _lock_folder(folder)
        except FairmeterError:
            self._name_lock.close()
            raise
        self.is_new = not os.path.lexists(state_file(folder))

    def keep_token(self) -> None:
        """Adopt the token in the folder, or make one. From now on `save` keeps it there."""
        if self.token is None:
            found = read_private_token(token_file(self.folder))
            self.token = found or new_token()
            self._token_is_saved = found is not None

    def missing_files(self) -> list[str]:
        """Name the files that are not in the folder, as after someone has deleted or moved it.

        A state that someone has emptied or replaced counts too, since the next start would lack acknowledged writes.
        """
        missing = []
        state_path, token_path = state_file(self.folder), token_file(self.folder)
        if self._saved_version is None or _version_of(state_path) != self._saved_version:
            missing.append(state_path.name)
        if self.token and not os.path.lexists(token_path):
            missing.append(token_path.name)
        return missing if self._holds_lock() else [*missing, _LOCK_FILE]

    def save(self, stored: StoredState) -> None:
        """Replace the state, and restore any `missing_files`. All is on the disk when this returns."""
        if not self._holds_lock():
            lock_file = _lock_folder(self.folder)
            self._lock_file.close()
            self._lock_file = lock_file
            self._token_is_saved = False
        write_file(state_file(self.folder), stored.model_dump_json(indent=1, exclude_none=True) + "\n")
        self._saved_version = _version_of(state_file(self.folder))
        token_path = token_file(self.folder)
        if self.token and not (self._token_is_saved and os.path.lexists(token_path)):
            write_file(token_path, self.token + b"\n", mode=OWNER_ONLY)
            self._token_is_saved = True
            if read_private_token(token_path) is None:  # as in the shared folders of virtual machines
                _LOG.warning("other users may read %s; set `state` to a file system that has permissions", token_path)

    def close(self) -> None:
        """Release the folder for another controller."""
        self._lock_file.close()
        self._name_lock.close()

    def _holds_lock(self) -> bool:
        """Tell whether the file that we have locked is still the one in the folder."""
        try:
            return os.path.samestat(os.fstat(self._lock_file.fileno()), os.lstat(self.folder / _LOCK_FILE))
        except OSError:
            return False


def _version_of(path: Path) -> tuple[int, ...] | None:
    """Return what changes whenever a file is written or replaced, or None if there is no such file."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns


def _lock_name(folder: Path) -> socket.socket:
    """Lock a folder's name, by binding an abstract socket that is named after it. Nothing can connect to that."""
    root_device = os.stat("/").st_dev  # containers may share a network namespace, and have like paths
    digest = hashlib.sha256(os.fsencode(f"{root_device}:{os.path.realpath(folder)}")).hexdigest()
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0fairmeter-store-{digest}")
    except OSError as error:
        lock.close()
        raise _lock_error(folder, error) from None
    return lock


def _lock_folder(folder: Path) -> BinaryIO:
    """Make a folder if need be, and return its lock file, which is locked."""
    new_folders = [path for path in (folder, *folder.parents) if not os.path.isdir(path)]
    make_folder(folder)
    lock = os.fdopen(_open_lock_file(folder / _LOCK_FILE), "rb")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        lock.close()
        raise _lock_error(folder, error) from None
    for path in new_folders:
        _sync_folder(path.parent)
    for leftover in folder.glob(_TEMPORARY_FILES):  # of a write that was cut short
        with suppress(OSError):
            leftover.unlink()
    return lock


def _lock_error(folder: Path, error: OSError) -> PrerequisiteError:
    is_taken = error.errno in (errno.EWOULDBLOCK, errno.EADDRINUSE)
    cause = "another controller is using it" if is_taken else error.strerror
    return PrerequisiteError(f"cannot lock {folder}: {cause}")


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
