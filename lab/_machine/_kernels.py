"""Finds what this machine lacks for a lab and how to get it, and chooses between its own kernel and a guest."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter.lab._guest._cache import guest_obstacle, require_image
from fairmeter.lab._guest._image import guest_command, in_guest
from fairmeter.lab._guest._recipe import guest_has
from fairmeter.lab._machine._sandbox import is_real_root, sandbox_command
from fairmeter.system.programs import execute, search_path

KERNELS = "auto", "host", "guest"
CLOCKS = "auto", "real", "virtual"

_PROGRAMS = {  # by Debian package
    "mininet": ["mnexec"],
    "openvswitch-switch": ["ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl", "ovs-dpctl"],
    "iperf3": ["iperf3"],
    "iproute2": ["ip", "tc"],
    "ethtool": ["ethtool"],
    "net-tools": ["ifconfig"],
    "util-linux": ["unshare", "nsenter", "setpriv"],
    "coreutils": ["stdbuf", "nice"],
}
_PYTHON_MODULES = {"mininet": "mininet", "os-ken": "os_ken"}  # by PyPI package
_USER_NAMESPACE_SYSCTLS = {  # each with the value that forbids user namespaces, and one that allows them
    "user.max_user_namespaces": ("0", "10000"),
    "kernel.unprivileged_userns_clone": ("0", "1"),
    "kernel.apparmor_restrict_unprivileged_userns": ("1", "0"),
}

# Probes: shell scripts that succeed, in new namespaces, if the kernel has a feature.
_ADD_VETH = "ip link add name v0 type veth peer name v1"
NETEM_PROBE = f"{_ADD_VETH} && tc qdisc add dev v0 root netem delay 1ms"
KERNEL_DATAPATH_PROBE = "ovs-dpctl add-dp probe"
_SHAPING_PROBE = (
    f"{_ADD_VETH} && tc qdisc add dev v0 root handle 1: htb"
    " && tc filter add dev v0 parent 1: protocol ip u32 match u8 0 0 flowid 1:1"
)
_TUN_PROBE = "true <> /dev/net/tun"


def _probe_error(probe: str) -> str:
    """Run a probe in throwaway namespaces. Return what it printed if it failed, and else an empty string."""
    try:
        execute(*sandbox_command(), "sh", "-c", probe)
    except RunError as error:
        return error.cause
    return ""


@cache
def _host_has(probe: str) -> bool:
    return not _probe_error(probe)


@dataclass(frozen=True)
class Check:
    """One thing that a run needs or, unless `required`, benefits from. `remedy` is empty if it is there."""

    subject: str
    remedy: str = ""
    required: bool = True

    @property
    def is_fatal(self) -> bool:
        """Whether something required is missing."""
        return self.required and bool(self.remedy)


def check_prerequisites(*, guest: bool = False) -> list[Check]:
    """Check what a lab needs or benefits from, on this kernel or in a guest."""
    checks = list(_required_checks(guest))
    if not guest and not any(check.is_fatal for check in checks):
        checks += _optional_checks()
    return checks


def require_prerequisites(*, guest: bool = False) -> None:
    """Raise `PrerequisiteError` if a lab cannot run here."""
    lines = [f"  {check.subject}: {check.remedy}" for check in _required_checks(guest) if check.is_fatal]
    if lines:
        raise PrerequisiteError("\n".join(["this machine cannot run the lab yet:", *lines]))


def _required_checks(guest: bool) -> Iterator[Check]:
    if sys.platform != "linux":
        yield Check("Linux", "runs need Linux; use a virtual machine (`fairmeter allocate` works anywhere)")
        return
    program_checks = [_check_programs(package, programs) for package, programs in _PROGRAMS.items()]
    yield from program_checks
    for package, module in _PYTHON_MODULES.items():
        yield Check(f"Python package {package}", "" if find_spec(module) else f"pip install {package}")
    if guest or any(check.is_fatal for check in program_checks):  # a guest brings the rest, and needs no privileges
        return
    namespaces = _check_probe("private namespaces", "true", _namespace_remedy())
    yield namespaces
    if namespaces.is_fatal:
        return
    yield _check_probe("link shaping", _SHAPING_PROBE, "Try: sudo modprobe -a veth sch_htb cls_u32")
    tun_remedy = "Run it with sudo, or: sudo modprobe tun && sudo chmod 666 /dev/net/tun"
    yield _check_probe("/dev/net/tun", _TUN_PROBE, tun_remedy)


def _check_programs(package: str, programs: Sequence[str]) -> Check:
    missing = [program for program in programs if not shutil.which(program, path=search_path())]
    if missing:
        return Check(package, f"{missing[0]} not found: sudo apt install {package}")
    return Check(package)


def _check_probe(subject: str, probe: str, remedy: str) -> Check:
    error = _probe_error(probe)
    if not error:
        return Check(subject)
    if not guest_obstacle():
        remedy += ". Or add `--kernel guest`, which needs no privileges"
    return Check(subject, f"{error}. {remedy}")


def _namespace_remedy() -> str:
    if os.geteuid() == 0:
        return "This root lacks CAP_SYS_ADMIN; in a container, add --privileged"
    remedy = 'Run it with sudo, naming the program in full, since sudo resets PATH: sudo "$(command -v fairmeter)" …'
    for sysctl, (forbidding, allowing) in _USER_NAMESPACE_SYSCTLS.items():
        with suppress(OSError):
            if Path("/proc/sys", *sysctl.split(".")).read_text().strip() == forbidding:
                return f"{remedy}; or allow user namespaces: sudo sysctl {sysctl}={allowing}"
    return f"{remedy}; in a container, add --privileged"


def _optional_checks() -> Iterator[Check]:
    modules = "it comes with the distribution's kernel modules (on Ubuntu, linux-modules-extra)"
    without_netem = "runs with delay need it" if guest_obstacle() else "runs with delay take the guest kernel"
    without_module = "the slower userspace datapath is used; this one needs root"
    for subject, probe, remedy in (
        ("netem", NETEM_PROBE, f"{without_netem}; {modules}"),
        ("Open vSwitch kernel datapath", KERNEL_DATAPATH_PROBE, f"{without_module}, and {modules}"),
    ):
        yield Check(subject, remedy if _probe_error(probe) else "", required=False)


class Need(NamedTuple):
    """A feature that a run asks of a kernel: its name for messages, its probe, and the module that provides it."""

    name: str
    probe: str
    module: str

    def is_met_by_host(self) -> bool:
        """Return whether the running kernel has the feature."""
        return _host_has(self.probe)


def netem_need(kinds: str) -> Need:
    """Return the need of links that have delay, jitter or loss. `kinds` says which, for messages."""
    return Need(f"netem, for the links' {kinds}", NETEM_PROBE, "sch_netem")


def congestion_need(name: str) -> Need:
    """Return the need of a TCP flow. `name` goes into a shell script, so it must be a single word."""
    probe = f"ip link set lo up && ip route add 10.0.0.0/8 dev lo congctl {name}"
    return Need(f"the congestion control {name}", probe, f"tcp_{name}")


def kernel_datapath_need() -> Need:
    """Return the need of a run that insists on the kernel datapath."""
    return Need("Open vSwitch's kernel datapath", KERNEL_DATAPATH_PROBE, "openvswitch")


class Kernel(NamedTuple):
    """The kernel for a lab: a `guest` or the host's.

    `reason` is a message for the user, if the choice was `auto`. Only a guest's clock can be `virtual`.
    """

    guest: bool = False
    reason: str = ""
    virtual: bool = False

    def lab_command(self, writable: Iterable[str] = (), seed: int = 0) -> list[str]:
        """Return the command that runs its arguments as the first process of a private lab on this kernel.

        In virtual time, `seed` decides the kernel's random numbers. A guest kernel is built now, if it never was.
        """
        if self.guest:
            require_image()
            return [*guest_command(writable, virtual=self.virtual, seed=seed), *sandbox_command(as_root=True)]
        return sandbox_command()


def choose_kernel(wanted: str, needs: Sequence[Need] = (), clock: str = "real") -> Kernel:
    """Return the kernel for `auto`, `host` or `guest`, and a clock.

    Raises `PrerequisiteError` if a lab cannot run on it.
    """
    if wanted not in KERNELS:
        raise InputError(f"must be auto, host or guest, not {wanted!r}", place=("kernel",))
    if clock not in CLOCKS:
        raise InputError(f"must be auto, real or virtual, not {clock!r}", place=("clock",))
    if clock == "virtual":
        kernel = _virtual_kernel(wanted)
    elif in_guest() or wanted == "host":
        kernel = Kernel()
    elif wanted == "auto":
        kernel = kernel_for(needs)
    elif obstacle := guest_obstacle():
        raise PrerequisiteError(f"--kernel guest: {obstacle}")
    else:
        kernel = Kernel(guest=True)
    require_prerequisites(guest=kernel.guest)
    return kernel


def _virtual_kernel(wanted: str) -> Kernel:
    if wanted == "host":
        raise InputError("virtual time needs the guest kernel, so it cannot go with --kernel host", place=("clock",))
    if in_guest():
        raise PrerequisiteError("--clock virtual boots a guest kernel, which cannot be done from inside one")
    if obstacle := guest_obstacle():
        raise PrerequisiteError(f"virtual time: {obstacle}. In real time, --scale runs a slower copy of the network")
    return Kernel(guest=True, virtual=True)


def kernel_for(needs: Sequence[Need]) -> Kernel:
    """Return the host's kernel, unless it lacks something that is needed and that the guest has."""
    unmet = [need for need in dict.fromkeys(needs) if not need.is_met_by_host()]
    if not unmet:
        return Kernel(guest=False, reason="kernel: the host's, which has all that this run needs")
    obstacle = guest_obstacle()
    met_by_guest = [need for need in unmet if guest_has(need.module)]
    if met_by_guest and not obstacle:
        return Kernel(guest=True, reason=f"kernel: a guest, since the host lacks {name_needs(met_by_guest)}")
    about_guest = obstacle if met_by_guest else "so does the guest"
    return Kernel(guest=False, reason=f"kernel: the host's, though it lacks {name_needs(unmet)}; {about_guest}")


def datapath_on(kernel: Kernel, wanted: str) -> str:
    """Return the datapath that a lab on a kernel will take: `kernel` or `user`."""
    if wanted != "auto":
        return wanted
    if kernel.guest or in_guest():
        return "kernel"
    return "kernel" if is_real_root() and _host_has(KERNEL_DATAPATH_PROBE) else "user"


def name_needs(needs: Sequence[Need]) -> str:
    return " and ".join(need.name for need in needs)
