"""What a result records of the machine that produced it."""

from __future__ import annotations

import os
import platform
import re
from contextlib import suppress
from datetime import datetime, timezone
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from fairmeter._programs import execute


def describe_machine(datapath: str, source: str, seed: int, runtime: str) -> dict[str, Any]:
    """The kernel, the CPUs and the versions of everything that took part."""
    versions = {"python": platform.python_version()}
    for package in ("fairmeter", "mininet", runtime, "numpy", "scipy", "networkx"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    for name, program in (("openvswitch", "ovs-vswitchd"), ("iperf3", "iperf3")):
        found = re.search(r"\d+(\.\d+)+", execute(program, "--version"))
        versions[name] = found[0] if found else "unknown"
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "kernel": platform.release(),
        "cpu": model[1] if model else platform.machine(),
        "cpus": len(os.sched_getaffinity(0)),
        "datapath": datapath,
        "runtime": runtime,
        "source": source,
        "seed": seed,
        "versions": versions,
    }
