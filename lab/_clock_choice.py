"""Chooses a run's clock and kernel, and plans the run for them.

Under `auto` a run takes real time on the host's kernel, if that has all that the scenario needs and carries it with
room to spare. Otherwise it takes virtual time, in which any load is exact and only takes longer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._scenario import Scenario
from fairmeter.lab._guest._cache import guest_obstacle
from fairmeter.lab._guest._image import in_guest
from fairmeter.lab._guest._recipe import guest_has
from fairmeter.lab._machine._calibration import Machine, calibrate
from fairmeter.lab._machine._kernels import CLOCKS, KERNELS, Kernel, Need, choose_kernel, name_needs
from fairmeter.lab._planning import RunPlan, is_steady_udp, needs_of, plan_run
from fairmeter.lab._settings import Settings

MAX_UNASKED_SECONDS = 15 * 60  # of wall time, that `auto` spends in virtual time

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}  # in seconds


class ClockChoice(NamedTuple):
    """Where a run takes place, and how long it will take."""

    kernel: Kernel  # with the clock, and the reason for both
    wall_seconds: float  # an estimate, from building the lab to the result
    refusal: str = ""  # why the run must not start, if no clock that the machine has can carry it

    @property
    def clock(self) -> str:
        """`real` or `virtual`."""
        return "virtual" if self.kernel.virtual else "real"


def choose_clock(scenario: Scenario, settings: Settings, kernel: str, clock: str) -> tuple[ClockChoice, RunPlan]:
    """Choose for the values of `--kernel` and `--clock`, and plan the run.

    Raises `PrerequisiteError` if no lab here can run the scenario as it is stated.
    """
    if kernel not in KERNELS:
        raise InputError(f"must be auto, host or guest, not {kernel!r}", place=("kernel",))
    if clock not in CLOCKS:
        raise InputError(f"must be auto, real or virtual, not {clock!r}", place=("clock",))
    needs = needs_of(scenario, settings)
    if clock != "auto":
        return _plan_on(kernel_with(needs, kernel, clock), scenario, settings)

    obstacle = _obstacle_to_real_time(needs, settings, kernel)
    if not obstacle:
        host = Kernel(reason="clock: real time, since the host's kernel has all that this run needs")
        choice, plan = _plan_on(host, scenario, settings)
        if not plan.strain:
            return choice, plan
        obstacle = f"{plan.strain} may be more than this machine can emulate in real time"
    if why_not := _obstacle_to_virtual_time(needs, kernel):
        return _without_virtual_time(scenario, settings, kernel, why_not)

    guest = kernel_with(needs, kernel, "virtual")._replace(reason=f"clock: virtual time, since {obstacle}")
    choice, plan = _plan_on(guest, scenario, settings)
    is_too_much = choice.refusal or choice.wall_seconds > MAX_UNASKED_SECONDS
    if is_too_much and settings.scale is None and is_steady_udp(scenario, settings):
        scale = plan_run(scenario, settings, Machine()).settings.scale
        return _plan_on(guest, scenario, replace(settings, scale=scale))
    return choice, plan


def choose_for_elsewhere(scenario: Scenario, settings: Settings, clock: str) -> tuple[ClockChoice, RunPlan]:
    """Choose as `choose_clock` would on a usual machine that has all that a run needs."""
    if clock != "virtual":
        plan = plan_run(scenario, settings, Machine())
        if clock == "real" or not (plan.strain or settings.control_delay is not None):
            return ClockChoice(Kernel(), plan.wall_seconds, plan.refusal), plan
    plan = plan_run(scenario, settings, Machine.in_virtual_time())
    return ClockChoice(Kernel(guest=True, virtual=True), plan.wall_seconds, plan.refusal), plan


def require_short_enough(wall_seconds: float, subject: str, reason: str) -> None:
    """Raise `PrerequisiteError` if work that `auto` puts in virtual time would take too long to start unasked."""
    if wall_seconds > MAX_UNASKED_SECONDS:
        raise PrerequisiteError(
            f"{subject} would take about {rough_time(wall_seconds)} ({reason or 'clock: virtual time'}). "
            "Add --clock virtual to run it all the same, or --scale FACTOR for a smaller network, "
            "or choose a shorter --duration"
        )


def rough_time(seconds: float) -> str:
    """Write an estimated time in a unit that suits it.

    >>> rough_time(0.2), rough_time(43), rough_time(1000), rough_time(30_000)
    ('1 s', '43 s', '17 minutes', '8 hours')
    """
    for unit, length in _UNITS.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(1, seconds):.0f} s"


def _plan_on(kernel: Kernel, scenario: Scenario, settings: Settings) -> tuple[ClockChoice, RunPlan]:
    plan = plan_run(scenario, settings, calibrate(kernel, settings.datapath))
    return ClockChoice(kernel, plan.wall_seconds, plan.refusal), plan


def kernel_with(needs: Sequence[Need], wanted: str, clock: str) -> Kernel:
    """Return the kernel for a clock. Raises `PrerequisiteError` if it lacks something, such as the links' delay."""
    kernel = choose_kernel(wanted, needs, clock)
    lacking = [need for need in needs if not guest_has(need.module)] if kernel.guest else _lacked_by_host(needs)
    if not lacking:
        return kernel
    message = f"the scenario cannot run as it is stated, since the {'guest' if kernel.guest else 'host'} lacks"
    message += f" {name_needs(lacking)}"
    if not (kernel.guest or in_guest()):
        message += f"; try `sudo modprobe {lacking[0].module}`"
        if all(guest_has(need.module) for need in needs):
            message += f". A guest kernel would have that, but {_obstacle_to_virtual_time(needs, wanted)}"
    raise PrerequisiteError(message)


def _obstacle_to_real_time(needs: Sequence[Need], settings: Settings, kernel: str) -> str:
    """Return why `auto` does not take real time on the host, whatever the load, or else an empty string."""
    if kernel == "guest" and not in_guest():
        return "the guest kernel was asked for, which carries little in real time"
    if settings.control_delay is not None:
        return "a control delay is stated"
    try:
        choose_kernel("host")
    except PrerequisiteError:
        return "the host does not let this user build a lab (see `fairmeter doctor`)"
    lacking = _lacked_by_host(needs)
    return f"the host lacks {name_needs(lacking)}" if lacking else ""


def _obstacle_to_virtual_time(needs: Sequence[Need], kernel: str) -> str:
    """Return why there can be no guest kernel for a run, or else an empty string."""
    if kernel == "host":
        return "--kernel host rules it out"
    if in_guest():
        return "this is a guest already"
    if lacking := [need for need in needs if not guest_has(need.module)]:
        return f"it lacks {name_needs(lacking)}"
    return guest_obstacle()


def _without_virtual_time(
    scenario: Scenario, settings: Settings, wanted: str, why_not: str
) -> tuple[ClockChoice, RunPlan]:
    """Take real time, since nothing else is to be had. Rates beyond the machine need the user to choose a scale."""
    kernel = kernel_with(needs_of(scenario, settings), wanted, "real")
    no_virtual_time = f"virtual time needs a guest kernel, but {why_not}"
    choice, plan = _plan_on(kernel, scenario, settings)
    if plan.strain and not in_guest():
        choice = choice._replace(kernel=kernel._replace(reason=f"clock: real time; {no_virtual_time}"))
    if plan.scale_to_fit == 1 or settings.scale is not None:
        return choice, plan
    refusal = (
        f"these rates are more than this machine can emulate in real time; {no_virtual_time}. "
        f"Add --scale {plan.scale_to_fit:g} to run a smaller network, in which TCP and transfers behave differently"
    )
    return choice._replace(refusal=refusal), plan


def _lacked_by_host(needs: Sequence[Need]) -> list[Need]:
    return [need for need in dict.fromkeys(needs) if not need.is_met_by_host()]
