"""Where the guest kernel is installed, how to ask for it, and whether we are in it."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter.system.programs import search_path
from fairmeter.system.rpc import python_command

PATIENCE = 30  # seconds that the guest may take to boot, or to answer
HOST_FACTS = "FAIRMETER_HOST"  # in the guest's environment
_MODULES = Path("/usr/lib/uml/modules")


class Image(NamedTuple):
    """The kernel's program, and the folder of its modules."""

    program: str
    modules: Path

    def has_module(self, name: str) -> bool:
        """Whether the kernel has a module, or has it built in."""
        lists = (self.modules / file for file in ("modules.dep", "modules.builtin"))
        return any(f"/{name}.ko" in each.read_text() for each in lists if each.exists())


def find_image() -> Image | None:
    """Debian's `user-mode-linux`, if it is installed with all that it needs."""
    program, modprobe = (shutil.which(name, path=search_path()) for name in ("linux.uml", "modprobe"))
    lists = sorted(_MODULES.glob("*/modules.dep"), key=os.path.getmtime)
    return Image(program, lists[-1].parent) if program and modprobe and lists else None


def no_image() -> str:
    """How to get a guest."""
    if (processor := os.uname().machine) != "x86_64":
        return f"there is no guest kernel for {processor} processors"
    return "on Debian, `sudo apt install user-mode-linux kmod` installs a guest kernel"


def guest_command(writable: Iterable[str | Path] = (), parent: int | None = None) -> list[str]:
    """The command that runs its arguments in a new guest, which ends with them or with its `parent`: this process.

    They get its environment, terminal, signals and inherited sockets, and it exits with their status. They see
    this machine's files, and can write in the current folder, the temporary one and those that are `writable`.
    """
    folders = json.dumps(list(map(str, writable)))
    return [*python_command("fairmeter.lab._guest._relay"), str(parent or os.getpid()), folders]


@cache
def in_guest() -> bool:
    """Whether this process runs in a guest of ours."""
    return HOST_FACTS in os.environ and "User Mode Linux" in Path("/proc/cpuinfo").read_text()


def host_facts() -> dict[str, Any]:
    """The real machine's `kernel` and `cpu`, from inside the guest too."""
    if in_guest():
        return dict(json.loads(os.environ[HOST_FACTS]))
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {"kernel": os.uname().release, "cpu": model[1] if model else os.uname().machine}
