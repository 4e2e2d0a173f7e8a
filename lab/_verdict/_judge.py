"""The table of checks, and the verdict that their outcomes add up to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fairmeter._result import CheckResult
from fairmeter.lab._machine_model import profile_of
from fairmeter.lab._verdict import _machine_checks, _run_checks, _traffic_checks
from fairmeter.lab._verdict._notes import period_notes, tcp_shortfall_notes
from fairmeter.lab._verdict._outcome import Outcome
from fairmeter.lab._verdict._period import Period
from fairmeter.lab._verdict._recorded_run import RecordedRun
from fairmeter.lab._verdict._stalls import check_stalls, cut_off_notes

_VIRTUAL_TIME_ADVICE = "If the machine did not keep up, use `fairmeter run --clock virtual`, whose clock waits for it"


class Check(NamedTuple):
    """A check, by its name in a result. It looks at each period, at the whole run, or at both."""

    name: str
    of_period: Callable[[Period], Iterable[Outcome]] | None = None
    of_run: Callable[[RecordedRun], Iterable[Outcome]] | None = None


# Causes come before their effects, since a reader may see only the first problem.
CHECKS = (
    Check("streams", of_run=_run_checks.check_streams),
    Check("controller", of_run=_run_checks.check_controller),
    Check("interference", of_run=_run_checks.check_interference),
    Check("best effort", of_run=_run_checks.check_best_effort),
    Check("scale", of_run=_run_checks.check_scale),
    Check("senders", _traffic_checks.check_senders),
    Check("TCP buffers", _traffic_checks.check_tcp_buffers),
    Check("port limit", _traffic_checks.check_shaper_limit),
    Check("delivery", _traffic_checks.check_delivery),
    Check("receivers", _traffic_checks.check_receivers),
    Check("transfer waits", of_run=_run_checks.check_transfer_waits),
    Check("packet accounting", _traffic_checks.check_packet_accounting, _run_checks.check_accounting_with_transfers),
    Check("stalls", of_run=check_stalls),
    Check("guest clock", _machine_checks.check_guest_clock, _run_checks.check_guest_clock_with_transfers),
    Check("CPUs", _machine_checks.check_cpus, _run_checks.check_cpus_with_transfers),
    Check("packet limit", _machine_checks.check_packet_limit),
)


@dataclass(frozen=True)
class Verdict:
    """The `checks` that apply to a run, the `problems` that they found, and `notes` on what limits its figures."""

    checks: tuple[CheckResult, ...]
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Whether no check failed."""
        return not self.problems


def judge(run: RecordedRun) -> Verdict:
    """Check whether the policy, and not the emulator, made the figures of a recorded run."""
    periods = [Period(run, recorded) for recorded in run.periods]
    checks = []
    failures = []
    for check in CHECKS:
        if outcomes := list(_outcomes(check, run, periods)):
            checks.append(_sum_up(check.name, outcomes))
            failures += [outcome for outcome in outcomes if outcome.status == "failed"]

    problems = [failure.text for failure in failures]
    of_machine = [number for number, failure in enumerate(failures) if failure.may_be_machine]
    if of_machine and profile_of(run.machine).can_fall_behind and not run.interference:
        problems[of_machine[0]] += f". {_VIRTUAL_TIME_ADVICE}"

    notes = list(cut_off_notes(run))
    if reported := [period for period in periods if period.is_steady] or periods:
        notes += period_notes(reported[-1])
        if not of_machine and not run.interference:  # or else they explain it
            notes += tcp_shortfall_notes(reported[-1])
    return Verdict(tuple(checks), tuple(problems), tuple(notes))


def _outcomes(check: Check, run: RecordedRun, periods: Sequence[Period]) -> Iterator[Outcome]:
    if check.of_period:
        for period in periods:
            start, end = period.window
            when = f"from {start:.1f} to {end:.1f} s: " if len(periods) > 1 else ""
            for outcome in check.of_period(period):
                yield outcome._replace(text=when + outcome.text)
    if check.of_run:
        yield from check.of_run(run)


def _sum_up(name: str, outcomes: Sequence[Outcome]) -> CheckResult:
    """A check has passed only if it passed wherever it applies."""
    for status in ("failed", "not made"):
        if reasons := tuple(outcome.text for outcome in outcomes if outcome.status == status):
            return CheckResult(name=name, status=status, reasons=reasons)
    return CheckResult(name=name, status="passed")
