"""The lab's private network, mount and PID namespaces.

Nothing in them can reach the host's network, their files are in memory, and the kernel ends every process
in them when the first one ends.
"""

from __future__ import annotations

import os
import resource
from contextlib import suppress
from pathlib import Path

from fairmeter.system import ip
from fairmeter.system.programs import execute, inherit_niceness, search_path

SCRATCH = Path("/run/fairmeter")
_INITIAL_UID_MAP = ["0", "0", "4294967295"]
_MAX_OPEN_FILES = 65536


def is_real_root() -> bool:
    """Return whether we are the machine's root, and not only that of a user namespace."""
    return os.geteuid() == 0 and Path("/proc/self/uid_map").read_text().split() == _INITIAL_UID_MAP


def sandbox_command(*, as_root: bool = False) -> list[str]:
    """Return the command that runs its arguments in new namespaces.

    They include a user namespace, unless we are root or the command will be run `as_root`, as in a guest.
    """
    user_namespace = [] if as_root or os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *user_namespace, "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def set_up_namespaces() -> None:
    """Give new namespaces their own /run, loopback and limits. Only their first process may call this."""
    if os.getpid() != 1:
        raise RuntimeError("the lab must be the first process of its own namespaces")
    os.environ["PATH"] = search_path()
    execute("mount", "--no-mtab", "-t", "tmpfs", "tmpfs", "/run")  # also hides the system's Open vSwitch
    SCRATCH.mkdir(mode=0o700)
    for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR", "TMPDIR"):
        os.environ[variable] = str(SCRATCH)
    ip.run("link", "set", "lo", "up")
    with suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    with suppress(PermissionError):
        os.nice(-5)  # so that other work on the machine disturbs the measurement less
    inherit_niceness(os.getpid())
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, _MAX_OPEN_FILES), hard_limit))
