"""Reads what a result records of its machine: the versions of everything that took part, and the load."""

from __future__ import annotations

import os
import platform
import re
import time
from contextlib import suppress
from datetime import datetime, timezone
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter.lab._guest._image import host_facts, in_guest
from fairmeter.system.programs import execute

_CPU_COLUMNS = "user", "nice", "system", "idle", "iowait", "irq", "softirq", "steal"  # of /proc/stat
_UTIME, _STIME = 11, 12  # fields of /proc/PID/stat, counted from the one after the command's name


@cache
def version_of(program: str) -> str:
    """Return the first dotted number that `program --version` prints."""
    match = re.search(r"\d+(\.\d+)+", execute(program, "--version"))
    return match[0] if match else "unknown"


def iperf_spins() -> bool:
    """Return whether iperf3 is one of 3.16 to 3.17.1, whose senders wait for their next packet in a busy loop."""
    return version_of("iperf3").split(".")[:2] in (["3", "16"], ["3", "17"])


def describe_machine(datapath: str, source: str, seed: int, runtime: str) -> dict[str, Any]:
    """Return a result's `environment`: the arguments, the kernel, the CPUs and the versions."""
    versions = {"python": platform.python_version()}
    for package in ("fairmeter", "mininet", runtime, "numpy", "scipy", "networkx"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    versions["openvswitch"] = version_of("ovs-vswitchd")
    versions["iperf3"] = version_of("iperf3")
    host = host_facts()
    return {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "kernel": platform.release(),
        "guest": in_guest(),
        "host_kernel": host["kernel"],
        "cpu": host["cpu"],
        "cpus": len(os.sched_getaffinity(0)),
        "datapath": datapath,
        "runtime": runtime,
        "source": source,
        "seed": seed,
        "versions": versions,
    }


class CpuTicks(NamedTuple):
    """The clock ticks for which a CPU has been busy, and all that it has had."""

    busy: float
    total: float


def ticks_by_cpu() -> dict[str, CpuTicks]:
    """Return the ticks of each CPU that we may use. A hypervisor's steal counts as busy."""
    usable = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    cpus = {}
    for line in Path("/proc/stat").read_text().splitlines():
        name, *values = line.split()
        if name in usable:
            ticks = dict(zip(_CPU_COLUMNS, map(int, values), strict=False))
            # A guest misses the ticks for which the host does not run it.
            total = time.monotonic() * os.sysconf("SC_CLK_TCK") if in_guest() else sum(ticks.values())
            cpus[name] = CpuTicks(total - ticks["idle"] - ticks["iowait"], total)
    return cpus


def cpu_times() -> CpuTicks:
    """Return the ticks of all the CPUs that we may use."""
    cpus = ticks_by_cpu().values()
    return CpuTicks(sum(cpu.busy for cpu in cpus), sum(cpu.total for cpu in cpus))


def thread_seconds(pid: int) -> float:
    """Return the CPU time of a process's main thread."""
    fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[_UTIME]) + int(fields[_STIME])) / os.sysconf("SC_CLK_TCK")


def receiver_drops(pid: int) -> int:
    """Return how many datagrams the network namespace of process `pid` has dropped at full socket buffers."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/snmp").read_text().splitlines()]
    names, values = (row for row in rows if row[0] == "Udp:")
    return int(values[names.index("RcvbufErrors")])
