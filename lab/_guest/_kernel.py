"""The guest kernel as a process of this machine."""

from __future__ import annotations

import ctypes
import json
import os
import re
import resource
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import PrerequisiteError
from fairmeter.lab._guest._image import Image
from fairmeter.system.programs import renice
from fairmeter.system.rpc import python_command

_LEAST_MEMORY, _MOST_MEMORY = 1 << 30, 8 << 30  # bytes; the guest takes only what it uses
# The kernel is several processes, and only the first would hear of its parent's death.
_UNDERTAKER = 'read -r _; kill -s KILL -- "-$1"; rm -rf -- "$2"'
_SET_CHILD_SUBREAPER = 36
_TELLING = re.compile(r"Error\b|Out of memory|failed|Kernel panic", re.IGNORECASE)
_HARMLESS = re.compile(r"mmapper_init|ubd device|SELinux|winch")


class Kernel:
    """A booting guest, whose first serial line is the socket `line`. It ends when this process does, at the latest."""

    def __init__(self, image: Image, job: object) -> None:
        memory_folder, memory = _place_for_memory()
        folder = tempfile.mkdtemp(prefix="fairmeter-guest-")
        # HOME, since Python may have its packages there.
        init = ["env", f"HOME={os.path.expanduser('~')}", *python_command("fairmeter.lab._guest._init")]
        init.append(f"{folder}/job")
        Path(folder, "job").write_text(json.dumps(job))
        Path(folder, "init").write_bytes(os.fsencode(f"exec {shlex.join(init)}\n"))
        self.line, theirs = socket.socketpair()
        arguments = [
            *(f"mem={memory >> 20}M", f"uml_dir={folder}", "quiet", "pty.legacy_count=0"),
            *("root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro"),
            *("console=tty0", "con=null", "con0=null,fd:1", "ssl=null", f"ssl0=fd:{theirs.fileno()}"),
            *("init=/bin/sh", "--", f'"{folder}/init"'),
        ]
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a panic would dump all its memory
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # a container may have no one else to reap them
        self._claim = _keep_to_one_cpu()
        with theirs:
            self._process = subprocess.Popen(
                [image.program, *arguments],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={"TMPDIR": memory_folder, "HOME": folder},
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._undertaker = subprocess.Popen(
            ["/bin/sh", "-c", _UNDERTAKER, "sh", str(self.pid), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        niceness = os.nice(0)
        renice(self.pid, niceness if niceness > 0 else -20)  # all the lab's timing hangs on this one CPU
        self._console: deque[str] = deque(maxlen=300)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def has_ended(self) -> bool:
        """Whether its first process has gone. That keeps its id until `close`, so no stranger can take it."""
        return os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None

    def close(self) -> None:
        """End it."""
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self._undertaker.communicate()
        self._process.wait()
        with suppress(ChildProcessError):
            while True:
                os.wait()
        self._listener.join(timeout=1)

    def last_words(self) -> str:
        """The line of its console that best tells what went wrong, after `close`."""
        lines = [line for line in self._console if line and not _HARMLESS.search(line)]
        return next((line for line in lines if _TELLING.search(line)), lines[-1] if lines else "")

    def _listen(self) -> None:
        for line in self._process.stdout or ():
            self._console.append(line.decode(errors="replace").strip())


def _keep_to_one_cpu() -> socket.socket:
    """Confine this process and its children to a CPU that no other guest has, if there is one.

    A guest's system call passes between two of our processes, which is far quicker on one CPU than across two.
    The claim is a name in the abstract socket namespace, and lasts as long as the socket that is returned.
    """
    claim, current = socket.socket(socket.AF_UNIX), ctypes.CDLL(None).sched_getcpu()
    for cpu in sorted(os.sched_getaffinity(0), key=lambda cpu: cpu != current):
        with suppress(OSError):
            claim.bind(f"\0fairmeter-guest-{cpu}")
            os.sched_setaffinity(0, {cpu})
            break
    return claim


def _place_for_memory() -> tuple[str, int]:
    """A folder for the file that is the guest's memory, and that file's size. In memory is better than on disk."""
    wanted = min(_MOST_MEMORY, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2)
    for folder in ("/dev/shm", tempfile.gettempdir(), "/var/tmp"):
        with suppress(OSError):
            free = shutil.disk_usage(folder).free
            if free >= _LEAST_MEMORY and os.access(folder, os.W_OK) and not os.statvfs(folder).f_flag & os.ST_NOEXEC:
                return folder, min(wanted, free)
    raise PrerequisiteError(
        "the guest kernel keeps its memory in a folder that has 1 GB free and is not mounted noexec; set TMPDIR to one"
    )
