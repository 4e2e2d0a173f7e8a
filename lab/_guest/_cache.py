"""Finds the guest kernel in the user's cache, and has it built there when it is first needed.

Each kernel has a folder, named by a digest of our recipe and one of the source. The folder is complete or absent.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import pwd
import re
import shutil
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import PrerequisiteError
from fairmeter.lab._guest._build import SCRATCH_PREFIX, TOOLS, build_kernel
from fairmeter.lab._guest._recipe import recipe_digest
from fairmeter.system.user_cache import cache_folder, other_writer

KERNEL_VARIABLE = "FAIRMETER_GUEST_KERNEL"  # names a kernel that fairmeter built elsewhere
SOURCE_VARIABLE = "FAIRMETER_GUEST_SOURCE"  # names an archive of Linux's source
BUILD_COMMAND = "fairmeter doctor --kernel guest"

_LOG = logging.getLogger("fairmeter.progress")
_SOURCES = Path("/usr/src")
_SOURCE_NAME = re.compile(r"linux-source-(\d+)\.(\d+)[.\d]*\.tar\.\w+")
_OLDEST_VERSION = 5, 15
_PROGRAM = "linux.uml"


def find_image() -> Path | None:
    """Return the guest kernel's program, if it has been built and no other user could have changed it."""
    for program in _candidates():
        if os.path.isfile(program) and os.access(program, os.X_OK) and not other_writer(program):
            return program
    return None


def guest_obstacle() -> str:
    """Return why there can be no guest kernel here, and the remedy. It is empty if one is there or can be built."""
    processor = os.uname().machine
    if processor != "x86_64":
        return f"there is no guest kernel for {processor} processors"
    if find_image():
        return ""
    if named := _named_file(KERNEL_VARIABLE):
        return _distrust(named) or f"{KERNEL_VARIABLE} names no program: {named}"
    sources = _sources()
    packages = [tool for tool in TOOLS if not shutil.which(tool)]
    if not sources:
        packages = ["linux-source", *packages]
    if packages:
        return (
            "the guest kernel is built from Linux's source; "
            f"on Debian or Ubuntu, `sudo apt install {' '.join(packages)}` installs what that lacks"
        )
    if not os.path.isfile(sources[0]):
        return f"{SOURCE_VARIABLE} names no file: {sources[0]}"
    return _distrust(sources[0]) or _distrust(_program_for(sources[0])) or _cache_obstacle()


def require_image() -> Path:
    """Return the guest kernel's program. The first time it is built, in minutes. Raises `PrerequisiteError`."""
    if image := find_image():
        return image
    if obstacle := guest_obstacle():
        raise PrerequisiteError(obstacle)
    source = _sources()[0]
    try:
        return _build_once(source)
    except (PrerequisiteError, OSError) as error:
        raise PrerequisiteError(f"cannot build the guest kernel from {source}: {error}") from None


def _build_once(source: Path) -> Path:
    """Build the kernel, unless another process has done so by the time that we get the lock."""
    program = _program_for(source)
    cache = program.parent.parent
    for folder in (*reversed(cache.parents), cache):
        folder.mkdir(mode=0o755, exist_ok=True)
    if distrust := _distrust(cache):
        raise PrerequisiteError(distrust)
    with (cache / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _LOG.warning("waiting for another process, which is building the guest kernel")
            fcntl.flock(lock, fcntl.LOCK_EX)
        if image := find_image():
            return image
        for remains in (program.parent, *cache.glob(f"{SCRATCH_PREFIX}*")):  # as after a power cut
            shutil.rmtree(remains, ignore_errors=True)
        # A warning, so that a Python program which shows no progress still explains its wait.
        _LOG.warning("building the guest kernel from %s; this takes a few minutes, once", source)
        build_kernel(source, program, lock.fileno())
    _LOG.info("the guest kernel is kept in %s", program.parent)
    return program


def _candidates() -> list[Path]:
    """Return where the kernel may be, in order of preference."""
    if named := _named_file(KERNEL_VARIABLE):
        return [named]
    if sources := _sources():
        return [_program_for(source) for source in sources if os.path.isfile(source)]
    with suppress(OSError):  # a kernel outlives its source
        return sorted(_kernels_folder().glob(f"{recipe_digest()}-*/{_PROGRAM}"), key=os.path.getmtime, reverse=True)
    return []


def _sources() -> list[Path]:
    """Return the archives of Linux's source. The oldest comes first, since that is the distribution's own version."""
    if named := _named_file(SOURCE_VARIABLE):
        return [named]
    versions = {}
    for archive in _SOURCES.glob("linux-source-*"):
        if match := _SOURCE_NAME.fullmatch(archive.name):
            versions[archive.resolve()] = int(match[1]), int(match[2])
    usable = [archive for archive in versions if versions[archive] >= _OLDEST_VERSION and archive.is_file()]
    return sorted(usable, key=lambda archive: versions[archive])


def _named_file(variable: str) -> Path | None:
    name = os.environ.get(variable)
    return Path(os.path.realpath(name)) if name else None


def _program_for(source: Path) -> Path:
    """Return the place of the kernel from an archive. Its size and time stand for its content, which is long."""
    status = source.stat()
    source_digest = hashlib.sha256(repr((source.name, status.st_size, int(status.st_mtime))).encode()).hexdigest()
    return _kernels_folder() / f"{recipe_digest()}-{source_digest[:12]}" / _PROGRAM


def _kernels_folder() -> Path:
    """Return the folder of the kernels. If the cache is another user's, as after `sudo -E`, it is in our own home."""
    folder = Path(os.path.realpath(cache_folder() / "kernels"))
    if other_writer(folder):
        with suppress(KeyError):
            return Path(os.path.realpath(pwd.getpwuid(os.geteuid()).pw_dir), ".cache", "fairmeter", "kernels")
    return folder


def _distrust(path: Path) -> str:
    """Return why a file cannot be trusted, or else an empty string."""
    if weak_part := other_writer(path):
        return f"the guest kernel is not taken from {path}, since another user can write {weak_part}"
    return ""


def _cache_obstacle() -> str:
    """Return why a kernel cannot be kept in the cache, or else an empty string."""
    folder = _kernels_folder()
    existing = next(part for part in (folder, *folder.parents) if os.path.exists(part))
    if existing.is_dir() and os.access(existing, os.W_OK) and not os.statvfs(existing).f_flag & os.ST_NOEXEC:
        return ""
    return f"the guest kernel cannot be kept in {folder}; set XDG_CACHE_HOME to a folder where you can write and run it"
