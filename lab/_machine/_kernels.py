"""Chooses the kernel that a lab runs on: this machine's own, or a guest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter.lab._guest import find_image, guest_command, in_guest, no_image
from fairmeter.lab._machine._prerequisites import KERNEL_DATAPATH, NETEM, complaint_of, require_prerequisites
from fairmeter.lab._machine._sandbox import is_real_root, sandbox_command

KERNELS = "auto", "host", "guest"


class Need(NamedTuple):
    """What a run asks of a kernel: its name, a script that works where it is, and the module that has it."""

    name: str
    trial: str
    module: str


def impairment(what: str) -> Need:
    """The need of links that have delay, jitter or loss."""
    return Need(f"netem, for the links' {what}", NETEM, "sch_netem")


def congestion_control(name: str) -> Need:
    """The need of a TCP flow. `name` must be a single word."""
    trial = f"ip link set lo up && ip route add 10.0.0.0/8 dev lo congctl {name}"
    return Need(f"the congestion control {name}", trial, f"tcp_{name}")


def vlan_interfaces() -> Need:
    """The need of hosts that tag their own frames."""
    trial = "ip link add name v0 type veth peer name v1 && ip link add link v0 name v0.2 type vlan id 2"
    return Need("802.1Q, for the hosts' VLAN interfaces", trial, "8021q")


def kernel_datapath() -> Need:
    """The need of a run that insists on that datapath."""
    return Need("Open vSwitch's kernel datapath", KERNEL_DATAPATH, "openvswitch")


class Kernel(NamedTuple):
    """Whether a lab must boot a `guest`; and, if that was left to us, a `reason` to show."""

    guest: bool = False
    reason: str = ""

    def lab_command(self, writable: Iterable[str] = ()) -> list[str]:
        """The command that runs its arguments as the first process of a private lab on this kernel."""
        return [*guest_command(writable), *sandbox_command(as_root=True)] if self.guest else sandbox_command()


def choose_kernel(wanted: str, needs: Sequence[Need] = ()) -> Kernel:
    """The kernel for `auto`, `host` or `guest`. Raises `PrerequisiteError` if a lab cannot run on it."""
    if wanted not in KERNELS:
        raise InputError(f"kernel: must be auto, host or guest, not {wanted!r}")
    if in_guest() or wanted == "host":
        kernel = Kernel()
    elif wanted == "auto":
        kernel = _by_need(needs)
    elif find_image():
        kernel = Kernel(guest=True)
    else:
        raise PrerequisiteError(f"--kernel guest: {no_image()}")
    require_prerequisites(guest=kernel.guest)
    return kernel


def datapath_on(kernel: Kernel, wanted: str) -> str:
    """The datapath that a lab on a kernel will take, `kernel` or `user`."""
    if wanted != "auto":
        return wanted
    return "kernel" if kernel.guest or in_guest() or (is_real_root() and _host_has(KERNEL_DATAPATH)) else "user"


def _by_need(needs: Sequence[Need]) -> Kernel:
    lacking = [need for need in dict.fromkeys(needs) if not _host_has(need.trial)]
    if not lacking:
        return Kernel(False, "kernel: the host's, which has all that this run needs")
    image = find_image()
    if image and (cured := [need for need in lacking if image.has_module(need.module)]):
        return Kernel(True, f"kernel: a guest, since the host lacks {_names(cured)}")
    cure = "so does the guest" if image else no_image()
    return Kernel(False, f"kernel: the host's, though it lacks {_names(lacking)}; {cure}")


@cache
def _host_has(trial: str) -> bool:
    return not complaint_of(trial)


def _names(needs: Sequence[Need]) -> str:
    return " and ".join(need.name for need in needs)
