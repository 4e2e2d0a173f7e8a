"""What stands beside a summary: the figures of a result's phases, and the events and failures worth showing."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from fairmeter._result import EventResult, PhaseResult, Result
from fairmeter._summary import FEW_TRANSFERS, jain_index, rate_of, transfers_of

FEW_PHASES = 12  # up to so many are all shown
_DEMAND_KINDS = ("step", "demand", "start", "stop", "end")  # of the events that only change what is sent
# Up to so many of those are listed: in any run, and in one where a link fails.
_FEW_DEMAND_CHANGES, _FEW_BESIDE_FAILURE = 2 * FEW_TRANSFERS, 6
_TIME_DIGITS = 1  # to which the phases of several runs must agree, in seconds


class PhaseSummary(NamedTuple):
    """The flows' rates in a phase's steady window. A figure that is unknown is None."""

    start_s: float
    end_s: float
    total_mbps: float | None
    worst_mbps: float | None
    jain: float | None


def main_events(result: Result) -> list[EventResult]:
    """Return the events worth a line each. Changes of demand are left out if they would bury the others."""
    events = list(result.events)
    transfers = transfers_of(result)
    if len(transfers) > FEW_TRANSFERS:
        starts = {f"{flow.name} starts" for flow in transfers}
        events = [event for event in events if event.kind != "end" and event.text not in starts]
    others = [event for event in events if event.kind not in _DEMAND_KINDS]
    has_failure = any(event.kind == "link_down" for event in others)
    limit = _FEW_BESIDE_FAILURE if has_failure else _FEW_DEMAND_CHANGES
    return events if len(events) - len(others) <= limit else others


def main_phases(result: Result) -> list[PhaseResult]:
    """Return the steady phases worth showing: all if they are few, or else those on both sides of each main event."""
    if len(result.phases) <= FEW_PHASES:
        return list(result.phases)
    starts = [phase.start for phase in result.phases]
    following = {bisect_left(starts, event.at) for event in main_events(result)}
    return [phase for number, phase in enumerate(result.phases) if not following.isdisjoint([number, number + 1])]


def summarize_phases(result: Result) -> list[PhaseSummary]:
    """Summarize each of the `main_phases`, over the flows that were sending in it."""
    summaries = []
    for phase in main_phases(result):
        rates = [rate for flow in phase.flows if (rate := rate_of(result, flow)) is not None]
        if len(rates) < len(phase.flows):
            summaries.append(PhaseSummary(phase.start, phase.end, None, None, None))
        else:
            worst = min(rates, default=None)
            summaries.append(PhaseSummary(phase.start, phase.end, math.fsum(rates), worst, jain_index(rates)))
    return summaries


def phase_key(phase: PhaseSummary) -> tuple[float, float]:
    """Return a phase's start and end, rounded so that they are the same in every run of a scenario."""
    return round(phase.start_s, _TIME_DIGITS), round(phase.end_s, _TIME_DIGITS)


def mean_phases(runs: Sequence[Sequence[PhaseSummary]]) -> Iterator[PhaseSummary]:
    """Yield the mean of each phase that all of some runs have. A figure that one of them lacks is None."""
    alike = defaultdict(list)
    for phases in runs:
        for key, phase in {phase_key(phase): phase for phase in phases}.items():
            alike[key].append(phase)
    for key, phases in alike.items():
        if len(phases) == len(runs):
            _, _, *columns = zip(*phases, strict=True)
            yield PhaseSummary(*key, *(None if None in column else fmean(column) for column in columns))


def describe_failures(result: Result) -> list[str]:
    """Say when each link was down, in order of time."""
    outages = {(period, frozenset((link.src, link.dst))): link for link in result.links[::-1] for period in link.down}
    return [
        f"link {link.src} - {link.dst} is down from {start:.1f} to {end:.1f} s"
        for ((start, end), _), link in sorted(outages.items(), key=lambda outage: outage[0][0])
    ]
