"""Finds what this machine lacks for a run, and says how to get it."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from fairmeter._errors import PrerequisiteError, RunError
from fairmeter.lab._guest import find_image
from fairmeter.lab._machine._sandbox import sandbox_command
from fairmeter.system.programs import execute, search_path

_PROGRAMS = {
    "mininet": ["mnexec"],
    "openvswitch-switch": [
        "ovs-vswitchd",
        "ovsdb-server",
        "ovsdb-tool",
        "ovs-vsctl",
        "ovs-ofctl",
        "ovs-dpctl",
    ],
    "iperf3": ["iperf3"],
    "iproute2": ["ip", "tc"],
    "ethtool": ["ethtool"],
    "net-tools": ["ifconfig"],
    "util-linux": ["unshare", "nsenter", "setpriv"],
    "coreutils": ["stdbuf", "nice"],
}
_USER_NAMESPACES = {  # settings, each with the value that forbids them and one that allows them
    "user.max_user_namespaces": ("0", "10000"),
    "kernel.unprivileged_userns_clone": ("0", "1"),
    "kernel.apparmor_restrict_unprivileged_userns": ("1", "0"),
}
_VETH = "ip link add name v0 type veth peer name v1"
NETEM = f"{_VETH} && tc qdisc add dev v0 root netem delay 1ms"
KERNEL_DATAPATH = "ovs-dpctl add-dp trial"
_SHAPER = (
    f"{_VETH} && tc qdisc add dev v0 root handle 1: htb"
    " && tc filter add dev v0 parent 1: protocol ip u32 match u8 0 0 flowid 1:1"
)


@dataclass(frozen=True)
class Check:
    """One thing that a run needs or, unless `required`, benefits from. `remedy` is empty if it is there."""

    subject: str
    remedy: str = ""
    required: bool = True


def complaint_of(script: str) -> str:
    """Run one of our fixed scripts in throwaway namespaces, and return its complaint."""
    try:
        execute(*sandbox_command(), "sh", "-c", script)
    except RunError as error:
        return str(error).partition(": ")[2]
    return ""


def _namespace_remedy() -> str:
    if os.geteuid() == 0:
        return "This root lacks CAP_SYS_ADMIN; in a container, add --privileged"
    remedy = 'Run it with sudo, naming the program in full, since sudo resets PATH: sudo "$(command -v fairmeter)" …'
    for setting, (forbidding, allowing) in _USER_NAMESPACES.items():
        with suppress(OSError):
            if Path("/proc/sys", *setting.split(".")).read_text().strip() == forbidding:
                return f"{remedy}; or allow user namespaces: sudo sysctl {setting}={allowing}"
    return f"{remedy}; in a container, add --privileged"


def _or_guest() -> str:
    return ". Or add `--kernel guest`, which needs no privileges" if find_image() else ""


def _required(guest: bool) -> Iterator[Check]:
    if sys.platform != "linux":
        yield Check("Linux", "runs need Linux; use a virtual machine (`fairmeter allocate` works anywhere)")
        return
    complete = True
    for package, programs in _PROGRAMS.items():
        missing = [name for name in programs if not shutil.which(name, path=search_path())]
        complete = complete and not missing
        yield Check(package, (missing and f"{missing[0]} not found: sudo apt install {package}") or "")
    for module, package in (("mininet", "mininet"), ("os_ken", "os-ken")):
        yield Check(f"Python package {package}", "" if find_spec(module) else f"pip install {package}")
    if guest or not complete:  # a guest brings the rest, and needs no privileges
        return
    if complaint := complaint_of("true"):
        yield Check("private namespaces", f"{complaint}. {_namespace_remedy()}{_or_guest()}")
        return
    yield Check("private namespaces")
    complaint = complaint_of(_SHAPER)
    yield Check("link shaping", complaint and f"{complaint}. Try: sudo modprobe -a veth sch_htb cls_u32{_or_guest()}")
    complaint = complaint_of("true <> /dev/net/tun")
    remedy = "Run it with sudo, or: sudo modprobe tun && sudo chmod 666 /dev/net/tun"
    yield Check("/dev/net/tun", complaint and f"{complaint}. {remedy}{_or_guest()}")


def checks(*, guest: bool = False) -> list[Check]:
    """Every check that can be made here, for a lab on this kernel or in a guest."""
    found = list(_required(guest))
    if not guest and not any(check.remedy for check in found):
        modules = "it comes with the distribution's kernel modules (on Ubuntu, linux-modules-extra)"
        delay = "runs with delay take the guest kernel" if find_image() else "links get no delay without it"
        netem = complaint_of(NETEM)
        found.append(Check("netem", netem and f"{delay}; {modules}", required=False))
        kernel = complaint_of(KERNEL_DATAPATH)
        remedy = f"the slower userspace datapath is used; this one needs root, and {modules}"
        found.append(Check("Open vSwitch kernel datapath", kernel and remedy, required=False))
    return found


def require_prerequisites(*, guest: bool = False) -> None:
    """Raise `PrerequisiteError` if a run cannot work here."""
    if lacking := [f"\n  {check.subject}: {check.remedy}" for check in _required(guest) if check.remedy]:
        raise PrerequisiteError(f"this machine cannot run the lab yet:{''.join(lacking)}")
