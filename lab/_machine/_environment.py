"""What a result records of the machine that produced it."""

from __future__ import annotations

import os
import platform
import re
from contextlib import suppress
from datetime import datetime, timezone
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from fairmeter.lab._guest import host_facts, in_guest
from fairmeter.system.programs import execute


@cache
def version_of(program: str) -> str:
    """The first dotted number that a program prints of itself."""
    found = re.search(r"\d+(\.\d+)+", execute(program, "--version"))
    return found[0] if found else "unknown"


def iperf_spins() -> bool:
    """Whether iperf3 is one of 3.16 to 3.17.1, whose senders wait for their next packet in a busy loop."""
    return version_of("iperf3").split(".")[:2] in (["3", "16"], ["3", "17"])


def describe_machine(datapath: str, source: str, seed: int, runtime: str) -> dict[str, Any]:
    """The kernel, the CPUs and the versions of everything that took part."""
    versions = {"python": platform.python_version()}
    for package in ("fairmeter", "mininet", runtime, "numpy", "scipy", "networkx"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    for name, program in (("openvswitch", "ovs-vswitchd"), ("iperf3", "iperf3")):
        versions[name] = version_of(program)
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
