"""Builds the guest kernel from an archive of Linux's source. It needs no root, and leaves nothing if it fails."""

from __future__ import annotations

import logging
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import PrerequisiteError
from fairmeter.lab._guest._recipe import CONFIG, EDITS
from fairmeter.system.user_cache import other_writer

TOOLS = "make", "gcc", "flex", "bison", "bc"  # each is also the name of its package
SCRATCH_PREFIX = "fairmeter-build-"

_LOG = logging.getLogger("fairmeter.progress")
_SCRATCH_BYTES = 1 << 30
_OBJECT_FILES = 830  # about as many as a build compiles
_PROGRESS_INTERVAL = 10  # seconds
_KEPT_LINES = 200
_ERROR_LINE = re.compile(r"error|\*\*\*|not found|^tar: ", re.IGNORECASE)
_DISK_FULL = re.compile("No space left on device|Disk quota exceeded")
_PATH_FOR_MAKE = re.compile(r"[\w/.+-]+", re.ASCII)  # Linux's makefiles fail at a space or a colon
# Two thirds of the source, which no guest needs. Each folder's Kconfig must stay.
_UNUSED_FILES = (
    *(f"*/drivers/{folder}/*.[ch]" for folder in ("gpu", "media", "staging", "scsi", "net/ethernet", "net/wireless")),
    *("*.dts", "*.dtsi", "*.json", "*.rst", "*.yaml"),
)
# Unless it is sent a line, this kills a step's process group and removes the folder. So that happens after kill -9 too.
_GUARD_SCRIPT = 'read -r _ || { kill -s KILL -- "-$1"; rm -rf -- "$2"; }'


def build_kernel(source: Path, program: Path, lock: int) -> None:
    """Build the archive `source` into the file `program`, whose folder appears only once that is complete.

    `lock` is a descriptor that stays open until the last process of the build has ended.
    Raises `PrerequisiteError` or `OSError`.
    """
    cache = program.parent.parent
    with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=_choose_scratch(cache)) as scratch:
        built = _Build(source, Path(scratch), lock).run()
        with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=cache) as drafts:
            draft = Path(drafts, "kernel", program.name)
            draft.parent.mkdir(mode=0o755)
            with draft.open("wb") as file:
                file.write(built.read_bytes())
                file.flush()
                os.fsync(file.fileno())
            draft.chmod(0o755)
            draft.parent.rename(program.parent)


def _choose_scratch(cache: Path) -> Path:
    """Return a folder in which to build."""
    for folder in (cache, Path(tempfile.gettempdir()), Path("/var/tmp")):
        with suppress(OSError):
            folder = folder.resolve()
            has_room = shutil.disk_usage(folder).free >= _SCRATCH_BYTES
            runs_programs = not os.statvfs(folder).f_flag & os.ST_NOEXEC
            is_ours = os.access(folder, os.W_OK) and not other_writer(folder / SCRATCH_PREFIX)
            if has_room and runs_programs and is_ours and _PATH_FOR_MAKE.fullmatch(str(folder)):
                return folder
    raise PrerequisiteError(
        "it needs a folder that has 1 GB free, no space in its path, and is not mounted noexec; set TMPDIR to one"
    )


class _Build:
    """One build, in a folder of its own."""

    def __init__(self, source: Path, folder: Path, lock: int) -> None:
        self._source = source
        self._folder = folder
        self._lock = lock

    def run(self) -> Path:
        """Unpack, edit, configure and compile the source, and return the kernel's file."""
        exclusions = [f"--exclude={pattern}" for pattern in _UNUSED_FILES]
        self._step("tar", "--extract", "--no-same-owner", "--strip-components=1", *exclusions, f"--file={self._source}")
        self._edit()
        shutil.copy(CONFIG, self._folder / "guest.config")
        self._step("make", "ARCH=um", "KCONFIG_ALLCONFIG=guest.config", "allnoconfig")
        if "CONFIG_UML_TIME_TRAVEL_SUPPORT=y" not in (self._folder / ".config").read_text():
            raise PrerequisiteError("this version of Linux has no virtual time")
        self._step("make", "ARCH=um", f"--jobs={len(os.sched_getaffinity(0))}", "linux")
        return self._folder / "linux"

    def _edit(self) -> None:
        for edit in EDITS:
            if not edit.apply(self._folder):
                raise PrerequisiteError(f"its {edit.file} is not as in Linux 6.1 to 6.12")

    def _step(self, *command: str) -> None:
        """Run a command, and log its progress. Raises `PrerequisiteError` with the cause if it fails."""
        environment = {
            "PATH": os.environ.get("PATH", os.defpath),
            "TMPDIR": str(self._folder),
            "KBUILD_BUILD_USER": "fairmeter",
            "KBUILD_BUILD_HOST": "guest",
        }
        with (
            subprocess.Popen(
                command,
                cwd=self._folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                start_new_session=True,
            ) as process,
            subprocess.Popen(
                ["/bin/sh", "-c", _GUARD_SCRIPT, "sh", str(process.pid), self._folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[self._lock],
                start_new_session=True,
            ) as guard,
        ):
            assert process.stdout
            output = deque(_logging_progress(process.stdout), maxlen=_KEPT_LINES)
            guard.communicate(b"done\n")
        if process.returncode:
            raise PrerequisiteError(self._cause(list(output)) or f"{command[0]} ended with {process.returncode}")

    def _cause(self, output: list[str]) -> str:
        """Return why a step failed, from the end of its output."""
        if any(map(_DISK_FULL.search, output)):
            return f"the disk of {self._folder.parent} is full"
        errors = [line for line in output if _ERROR_LINE.search(line) and not line.startswith("  ")]
        return errors[0].strip() if errors else ""


def _logging_progress(lines: Iterator[str]) -> Iterator[str]:
    """Pass on the lines of make's output, and log now and then how far the compiler is."""
    start = logged = time.monotonic()
    compiled = 0
    for line in lines:
        yield line
        if not line.startswith("  CC "):
            continue
        compiled += 1
        now = time.monotonic()
        if now - logged >= _PROGRESS_INTERVAL:
            logged = now
            _LOG.info("building the guest kernel, %.0f s: %d%%", now - start, min(99, 100 * compiled // _OBJECT_FILES))
