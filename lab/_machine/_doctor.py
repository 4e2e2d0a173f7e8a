"""The checks of `fairmeter doctor`: the prerequisites, iperf3's version, the guest and the packet limits."""

from __future__ import annotations

from collections.abc import Iterator

from fairmeter._errors import FairmeterError
from fairmeter.lab._guest._cache import BUILD_COMMAND, find_image, guest_obstacle
from fairmeter.lab._guest._image import GUEST_TIMEOUT, in_guest
from fairmeter.lab._machine._calibration import calibrate
from fairmeter.lab._machine._environment import iperf_spins, version_of
from fairmeter.lab._machine._kernels import (
    KERNEL_DATAPATH_PROBE,
    NETEM_PROBE,
    Check,
    Kernel,
    check_prerequisites,
    datapath_on,
)
from fairmeter.system.programs import execute

_GUEST_PROBE_TIMEOUT = 3 * GUEST_TIMEOUT  # so that the guest's own timeouts come first


def examine(kernel: str, *, afresh: bool = False) -> Iterator[Check]:
    """Yield each check for `--kernel auto`, `host` or `guest` as it is made. `afresh` measures the limits again."""
    if in_guest():
        kernel = "host"
    needs_guest = kernel == "guest"
    prerequisites = check_prerequisites(guest=needs_guest)
    yield from prerequisites
    if any(check.is_fatal for check in prerequisites):
        return
    if iperf_spins():
        remedy = (
            f"{version_of('iperf3')} takes a whole CPU for each UDP sender, as do all from 3.16 to 3.17.1, "
            "so `--source auto` takes the built-in source"
        )
        yield Check("an iperf3 that paces by sleeping", remedy, required=False)
    if not needs_guest:
        yield _check_packet_limit(Kernel(), afresh=afresh, required=True)
    if kernel != "host":
        guest = _check_guest(required=needs_guest)
        yield guest
        if not guest.remedy:
            yield _check_packet_limit(Kernel(guest=True), afresh=afresh, required=needs_guest)


def _check_guest(*, required: bool) -> Check:
    """Boot the guest kernel. It is built for that only if it is `required`."""
    if obstacle := guest_obstacle():
        remedy = f"{obstacle}. Without it there is no virtual time, and a fast network needs --scale"
        return Check("guest kernel", remedy, required)
    if not (required or find_image()):
        remedy = f"the first run that needs it builds it, in a few minutes; `{BUILD_COMMAND}` does so now"
        return Check("guest kernel", remedy, required)
    script = f"{NETEM_PROBE} && {KERNEL_DATAPATH_PROBE} && uname -r"
    try:
        release = execute(*Kernel(guest=True).lab_command(), "sh", "-c", script, timeout=_GUEST_PROBE_TIMEOUT)
    except FairmeterError as error:
        return Check("guest kernel", error.cause, required)
    return Check(f"guest kernel {release.strip()}, with virtual time, netem and the kernel datapath")


def _check_packet_limit(kernel: Kernel, *, afresh: bool, required: bool) -> Check:
    owner = "guest" if kernel.guest else "host"
    datapath = "userspace" if datapath_on(kernel, "auto") == "user" else "kernel"
    subject = f"limit of the {owner}'s {datapath} datapath"
    try:
        machine = calibrate(kernel, "auto", afresh=afresh)
    except FairmeterError as error:
        return Check(subject, str(error), required)
    return Check(f"{subject}: {machine.packet_limit:,} packets a second")
