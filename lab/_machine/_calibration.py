"""What a lab on this machine can carry. It is measured once for each datapath, and remembered."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import pwd
import time
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fairmeter.lab._guest import host_facts, in_guest
from fairmeter.lab._machine._environment import iperf_spins
from fairmeter.lab._machine._kernels import Kernel, datapath_on
from fairmeter.lab._machine._load import cpu_times
from fairmeter.system.rpc import Child

# The share of a bare flood that a run may plan for. A run also meters, queues and counts, and must keep time;
# a guest does all that on one CPU.
_SAFE_SHARE = {"user": 0.7, "kernel": 0.5, "guest": 0.35}
_METHOD = 2  # raise it when the flood or the shares change, so that remembered figures are dropped


class Machine(NamedTuple):
    """Where a run will be: the packets a second that its switches may handle, counted at every hop; its CPUs;
    whether it is a guest; and whether its iperf3 takes a whole CPU for each UDP sender.
    """

    packet_limit: int = 70_000  # where it cannot be measured: the userspace datapath on two cores
    cpus: int = 2
    guest: bool = False
    iperf_spins: bool = False


def calibrate(kernel: Kernel, datapath: str, *, afresh: bool = False) -> Machine:
    """The machine that a lab on some kernel has. The first time, and `afresh`, that takes a few seconds."""
    guest = kernel.guest or in_guest()
    cpus = 1 if guest else len(os.sched_getaffinity(0))
    datapath = datapath_on(kernel, datapath)
    file = _file_for(guest, cpus, datapath)
    if afresh:
        _limit.cache_clear()
        with suppress(OSError):
            file.unlink()
    return Machine(_limit(Kernel(kernel.guest), datapath, file), cpus, guest, iperf_spins())


@cache  # for a user whose file cannot be written
def _limit(kernel: Kernel, datapath: str, file: Path) -> int:
    """A figure from a busy machine may be too low, so it stands only until the machine is found quiet."""
    remembered, sure = _recall(file)
    quiet = not sure and _is_quiet()
    if remembered and not quiet:
        return remembered
    whose = "the guest's" if kernel.guest else "this machine's"
    again = "" if quiet else "; the machine is busy, so this will be repeated when it is not"
    logging.getLogger("fairmeter.progress").info("measuring what %s switches can carry%s", whose, again)
    share = _SAFE_SHARE["guest" if kernel.guest or in_guest() else datapath]
    with closing(Child("the lab", "fairmeter.lab._machine._flood", kernel.lab_command())) as lab:
        limit = int(float(f"{share * lab.call('measure', datapath):.2g}"))
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"limit": limit, "quiet": quiet}))
        draft.replace(file)
    return limit


def _recall(file: Path) -> tuple[int, bool]:
    with suppress(OSError, ValueError, LookupError, TypeError, OverflowError):
        stored = json.loads(file.read_text())
        if (limit := int(stored["limit"])) > 0:
            return limit, bool(stored["quiet"])
    return 0, False


def _is_quiet() -> bool:
    """Whether the two CPUs that a flood can use are idle, or the only one. A guest cannot tell."""
    if in_guest():
        return False
    before = cpu_times()
    time.sleep(0.2)
    busy, total = (now - then for now, then in zip(cpu_times(), before, strict=True))
    cpus = len(os.sched_getaffinity(0))
    return cpus * (1 - busy / max(1, total)) > min(cpus, 2) - 0.5


def _file_for(guest: bool, cpus: int, datapath: str) -> Path:
    """Machines may share a home, so the name tells them apart. A container's host name changes each time."""
    facts = [_METHOD, host_facts(), cpus]
    with suppress(OSError):
        facts.append(Path("/etc/machine-id").read_text())
    digest = hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]
    # sudo may keep the user's HOME, in which root must leave nothing.
    home = pwd.getpwuid(0).pw_dir if "SUDO_UID" in os.environ and os.geteuid() == 0 else os.path.expanduser("~")
    folder = os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache")
    return Path(folder, "fairmeter", f"packet-limit-{'guest' if guest else 'host'}-{datapath}-{digest}")
