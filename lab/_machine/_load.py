"""What the kernel has counted of the machine's load."""

from __future__ import annotations

import os
import time
from pathlib import Path

from fairmeter.lab._guest import in_guest


def cpu_times() -> tuple[float, float]:
    """Busy and total clock ticks of the CPUs that we may use. Time taken by a hypervisor counts as busy."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    ticks = [sum(int(row[column]) for row in rows if row[0] in ours) for column in range(1, 9)]
    idle = ticks[3] + ticks[4]
    # A guest misses the ticks for which the host does not run it.
    total = time.monotonic() * os.sysconf("SC_CLK_TCK") if in_guest() else sum(ticks)
    return total - idle, total


def thread_seconds(pid: int) -> float:
    """The CPU time of a process's main thread."""
    fields = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def receiver_drops(pid: int) -> int:
    """Datagrams that the host of process `pid` dropped because a receiver did not read them in time."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/snmp").read_text().splitlines()]
    names, values = (row for row in rows if row[0] == "Udp:")
    return int(values[names.index("RcvbufErrors")])
