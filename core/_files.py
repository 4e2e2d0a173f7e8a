"""Writes output so that no file is ever half there, and so that under sudo it belongs to the user."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from uuid import uuid4

from fairmeter._errors import InputError

_MAX_TRIAL_WRITE = 1 << 24  # bytes
_DEFAULT_MODE = 0o666  # of a new file, before the umask


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` into an `InputError` about `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _chown_to_sudo_user(path: Path) -> None:
    with suppress(KeyError, ValueError, OSError):  # not under sudo, or a file system without owners
        if os.geteuid() == 0:
            os.chown(path, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]), follow_symlinks=False)


def make_folder(folder: Path) -> None:
    """Create a folder and the missing ones above it."""
    with _writing(folder):
        for path in (*reversed(folder.parents), folder):
            if path.is_dir():
                continue
            if path.exists() and not path.is_dir():  # another process may just have made the folder
                raise InputError(f"cannot write {folder}: {path} is a file, not a folder")
            path.mkdir(exist_ok=True)
            _chown_to_sudo_user(path)


@contextmanager
def no_empty_folders(*folders: Path) -> Iterator[None]:
    """On exit, remove any of `folders` and their parents that were created meanwhile and are still empty."""
    new = {path for folder in folders for path in (folder, *folder.parents) if not os.path.lexists(path)}
    try:
        yield
    finally:
        for path in sorted(new, reverse=True):
            with suppress(OSError):
                path.rmdir()


def remove_file(path: Path) -> None:
    """Delete a file, if it is there."""
    with _writing(path):
        path.unlink(missing_ok=True)


def check_writable(path: Path, *, overwrite: bool, size: int = 65536) -> None:
    """Make sure, before the work is done, that a file of about `size` bytes can be written at `path`."""
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder")
    if os.path.lexists(path) and not overwrite:
        raise InputError(_exists_message(path))
    make_folder(path.parent)
    with _writing(path), tempfile.TemporaryFile(dir=path.parent) as trial:
        disk = shutil.disk_usage(path.parent)
        if disk.total and disk.total - disk.used < size:  # some file systems report no size
            raise OSError(
                f"No space left on device: about {size / 1e6:.2g} MB are needed, and {disk.free / 1e6:.2g} free"
            )
        trial.write(bytes(min(size, _MAX_TRIAL_WRITE)))  # quotas and reserved blocks show only in this way
        trial.flush()


def write_file(path: Path, content: str | bytes, *, overwrite: bool = True, mode: int = _DEFAULT_MODE) -> None:
    """Write a whole file durably, or leave what was there. It has the permissions `mode` from its first byte."""
    make_folder(path.parent)
    draft = path.with_name(f".{uuid4().hex}.part")
    with _writing(path):
        try:
            with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _chown_to_sudo_user(draft)
            if not overwrite:
                _reserve_name(draft, path)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            with suppress(OSError):  # shared folders of virtual machines cannot do this
                os.fsync(folder)
        finally:
            os.close(folder)


def _reserve_name(draft: Path, path: Path) -> None:
    """Take a name that must be free. A hard link does that in one step, where the file system has them."""
    try:
        os.link(draft, path)
    except OSError:
        if path.exists():
            raise InputError(_exists_message(path)) from None


def _exists_message(path: Path) -> str:
    return f"{path} already exists; choose another --out, or add --force to replace it"
