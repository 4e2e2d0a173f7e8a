"""All that `fairmeter doctor` reports: the prerequisites, the guest, iperf3's version and the limits."""

from __future__ import annotations

from collections.abc import Iterator

from fairmeter._errors import FairmeterError, RunError
from fairmeter.lab._guest import PATIENCE, find_image, in_guest, no_image
from fairmeter.lab._machine._calibration import calibrate
from fairmeter.lab._machine._environment import iperf_spins, version_of
from fairmeter.lab._machine._kernels import Kernel, datapath_on
from fairmeter.lab._machine._prerequisites import KERNEL_DATAPATH, NETEM, Check, checks
from fairmeter.system.programs import execute


def examine(kernel: str, *, afresh: bool = False) -> Iterator[Check]:
    """Every check for `--kernel auto`, `host` or `guest`, as it is made. `afresh` measures the limits again."""
    kernel = "host" if in_guest() else kernel
    found = checks(guest=kernel == "guest")
    yield from found
    if any(check.remedy and check.required for check in found):
        return
    if iperf_spins():
        remedy = (
            f"{version_of('iperf3')} takes a whole CPU for each UDP sender, as do all from 3.16 to 3.17.1, "
            "so `--source auto` takes the built-in source"
        )
        yield Check("an iperf3 that paces by sleeping", remedy, required=False)
    if kernel != "guest":
        yield _limit_of(Kernel(), afresh, required=True)
    if kernel != "host":
        yield (guest := _guest(required=kernel == "guest"))
        if not guest.remedy:
            yield _limit_of(Kernel(guest=True), afresh, required=kernel == "guest")


def _guest(required: bool) -> Check:
    if not find_image():
        return Check("guest kernel", no_image(), required)
    script = f"{NETEM} && {KERNEL_DATAPATH} && uname -r"
    try:
        release = execute(*Kernel(guest=True).lab_command(), "sh", "-c", script, timeout=3 * PATIENCE)
    except RunError as error:
        return Check("guest kernel", str(error).rpartition("error: ")[2], required)
    return Check(f"guest kernel {release.strip()}, with netem and the kernel datapath")


def _limit_of(kernel: Kernel, afresh: bool, required: bool) -> Check:
    datapath = {"user": "userspace", "kernel": "kernel"}[datapath_on(kernel, "auto")]
    subject = f"limit of the {'guest' if kernel.guest else 'host'}'s {datapath} datapath"
    try:
        return Check(f"{subject}: {calibrate(kernel, 'auto', afresh=afresh).packet_limit:,} packets a second")
    except FairmeterError as error:
        return Check(subject, str(error), required)
