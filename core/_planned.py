"""A result from allocations alone, for comparisons that send no traffic. It plays the timeline that a run would."""

from __future__ import annotations

import logging
import math
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import chain, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._arrays import Floats, Ints
from fairmeter._errors import AllocationError
from fairmeter._fluid import first_starts, ideal_completions, predict_completions
from fairmeter._model import Flow
from fairmeter._phase_figures import CapacityLog, PhaseLog
from fairmeter._policy import make_allocator
from fairmeter._result import EventResult, FlowResult, PathResult, PhaseResult, Result
from fairmeter._scenario import Event, Moment, Scenario, changes_over_time, default_duration, moments
from fairmeter._solve import solve
from fairmeter._summary import FEW_TRANSFERS

_MAX_LISTED = 20_000  # flows times phases; a longer timeline has only its columns of figures, and no `phases`
_MAX_WARNINGS = 10  # of the policy, over a timeline
_PROGRESS_INTERVAL = 2.0  # seconds between lines of progress


def planned_result(scenario: Scenario, duration: float | None = None) -> Result:
    """Allocate without traffic, and return that as a result with `traffic=False`: no headroom, nothing measured.

    If the scenario changes over time, the policy allocates at each change, and rates and loads are means over time.
    It is played for `duration` seconds, or by default for as long as a run would last.
    """
    if any(flow.size for flow in scenario.flows):
        parts = _with_transfers(scenario, duration)
    elif is_played(scenario):
        parts = _played(scenario, duration or default_duration(scenario))
    else:
        parts = _all_at_once(scenario)
    return Result(
        name=scenario.name,
        policy=scenario.policy,
        valid=True,
        problems=(),
        headroom=0.0,
        settings={"duration": duration} if duration and is_played(scenario) else {},
        environment=_environment(),
        scenario=scenario.to_dict(),
        traffic=False,
        **parts,
    )


def is_played(scenario: Scenario) -> bool:
    """Tell whether rates without traffic follow a timeline."""
    return changes_over_time(scenario) or any(flow.size for flow in scenario.flows)


def _all_at_once(scenario: Scenario) -> dict[str, Any]:
    """Return the fields of a result for one allocation among all the flows."""
    allocation = scenario.allocate()
    flows = [flow.model_copy(update={"reason": allocation.explain(flow.name)}) for flow in _flow_results(allocation)]
    phase = _Phase(0.0, default_duration(scenario), np.arange(len(flows)), allocation)
    log = PhaseLog(len(flows), scenario.network.switch_arcs)
    _log(log, phase)
    capacities = CapacityLog(scenario.network)
    capacities.add((phase.start, phase.end), scenario.network)
    return {
        "notes": (*scenario.warnings, *allocation.warnings),
        "window": None,
        "details": dict(allocation.details),
        "flows": flows,
        "links": tuple(capacities.links(allocation.loads if allocation.metered else None).values()),
        "timeline": log.figures(),
    }


def _with_transfers(scenario: Scenario, stated_duration: float | None) -> dict[str, Any]:
    """Return the fields of a result in which each transfer ends when the fluid model says that it does."""
    predicted = predict_completions(scenario)
    ideal = ideal_completions(scenario)
    starts = first_starts(scenario)
    ends = {name: starts[name] + seconds for name, seconds in predicted.items() if seconds is not None}
    if ends or scenario.allocate().metered:
        events = [event for event in scenario.events if event.at < ends.get(event.start or "", math.inf)]
        events += [Event(end, stop=name) for name, end in ends.items()]
        duration = _duration_with_ends(scenario, ends, stated_duration)
        parts = _played(replace(scenario, events=tuple(events)), duration)
        parts["events"] = _event_results(scenario.events, duration)
        if len(predicted) > FEW_TRANSFERS:  # each start and end makes a phase
            parts["phases"] = ()
    else:  # without rates no transfer ends, so there is no timeline to play
        parts = _all_at_once(scenario)

    def with_times(flow: FlowResult) -> FlowResult:
        times = {
            "start_s": starts[flow.name],
            "predicted_completion_s": predicted.get(flow.name),
            "ideal_completion_s": ideal.get(flow.name),
        }
        return flow.model_copy(update=times) if flow.size_bytes else flow

    return parts | {"flows": tuple(map(with_times, parts["flows"])), "timeline": None}


def _duration_with_ends(scenario: Scenario, ends: Mapping[str, float], stated: float | None) -> float:
    """Return the seconds until every flow has ended or, if some never does, those of a run that the transfers fit.

    A `stated` duration is the most, and holds if some flow never ends.
    """
    last_seconds = [ends.get(flow.name, flow.stop) for flow in scenario.flows]
    if None in last_seconds or any(event.start and event.start not in ends for event in scenario.events):
        return stated or max([default_duration(scenario), *ends.values()])
    return min(max(filter(None, last_seconds)), stated or math.inf)


def _event_results(events: Sequence[Event], duration: float) -> list[EventResult]:
    due = sorted((event for event in events if event.at < duration), key=lambda event: event.at)
    return [EventResult(at=event.at, kind=event.kind, text=str(event)) for event in due]


class _Phase(NamedTuple):
    start: float
    end: float
    numbers: Ints  # of the flows that are sending, among all the scenario's
    allocation: Allocation


def _phases(scenario: Scenario, duration: float) -> Iterator[_Phase]:
    """Allocate for each phase of the timeline. The steps of a series share one problem's paths and arrays."""
    allocator_of = cache(lambda policy: make_allocator(policy, scenario.options.get(policy)))
    timed_moments = takewhile(lambda timed: timed[0] < duration, moments(scenario))
    numbers = {flow.name: number for number, flow in enumerate(scenario.flows)}
    previous: Moment | None = None
    for (start, moment), (end, _) in pairwise(chain(timed_moments, [(duration, Moment(scenario))])):
        now = moment.scenario
        if previous is None or now is not previous.scenario or moment.running != previous.running:
            running = np.array(sorted(numbers[name] for name in moment.running), dtype=np.intp)
            whole = replace(moment, step=None).active.problem()
        previous = moment
        stepped = moment.step_demands()[running]
        sending = np.flatnonzero(stepped != 0)
        problem = whole
        if moment.step is not None:
            problem = whole.with_demands(sending, np.where(np.isnan(stepped), whole.demands, stepped)[sending])
        if not len(sending):
            yield _Phase(start, end, sending, Allocation(problem.routing, np.zeros(0), policy=now.policy))
            continue
        try:  # as in a run, minimums must fit at the start, and are cut later on
            allocation = solve(now.policy, allocator_of(now.policy), problem, cut=now.degraded or start > 0)
        except AllocationError as error:
            raise AllocationError(f"at {start:g} s: {error}") from error
        yield _Phase(start, end, running[sending], allocation)


def _log(log: PhaseLog, phase: _Phase) -> None:
    allocation = phase.allocation
    rates = (allocation.path_rates, allocation.rates) if allocation.metered else (None, None)
    log.add((phase.start, phase.end), phase.numbers, allocation.routing, *rates)


class _Volumes:
    """Sums what the paths and the links carry over a timeline, in Mbit."""

    def __init__(self, scenario: Scenario) -> None:
        self.log = PhaseLog(len(scenario.flows), scenario.network.switch_arcs)
        self._scenario = scenario
        self._path_numbers: dict[int, int] = {}  # by the path's key
        self._paths_of: list[dict[int, tuple[str, ...]]] = [{} for _ in scenario.flows]  # each flow's, by number
        self._path_mbit: Floats = np.zeros(0)
        self._is_unmetered = np.zeros(len(scenario.flows), dtype=bool)
        self._arc_mbit = np.zeros(len(scenario.network.capacities))
        self._capacities = CapacityLog(scenario.network)

    def add(self, phase: _Phase) -> None:
        _log(self.log, phase)
        seconds = phase.end - phase.start
        allocation, routing = phase.allocation, phase.allocation.routing
        self._is_unmetered[phase.numbers] |= not allocation.metered
        self._arc_mbit += seconds * allocation.loads
        self._capacities.add((phase.start, phase.end), allocation.problem.network)
        keys = self.log.path_keys(phase.numbers, routing).tolist()
        numbers = list(map(self._path_numbers.get, keys))
        if None in numbers:
            for path, key in enumerate(keys):
                number = numbers[path] = self._path_numbers.setdefault(key, len(self._path_numbers))
                if number >= len(self._path_mbit):
                    self._paths_of[phase.numbers[routing.owners[path]]][number] = routing.nodes_of(path)
            self._path_mbit = np.pad(self._path_mbit, (0, len(self._path_numbers) - len(self._path_mbit)))
        np.add.at(self._path_mbit, np.array(numbers, dtype=np.intp), seconds * allocation.path_rates)

    def flows(self) -> Iterator[FlowResult]:
        """Yield each flow with its means over the time for which it was sending."""
        for number, flow in enumerate(self._scenario.flows):
            seconds = self.log.sending_seconds.item(number)
            paths = [(nodes, self._path_mbit.item(path) / seconds) for path, nodes in self._paths_of[number].items()]
            result = _flow_result(flow, paths, metered=not self._is_unmetered[number])
            reason = f"This is its mean over the {seconds:g} s for which it sends." if seconds else "It never sends."
            means = dict.fromkeys(("mean_mbps", "mean_allocated_mbps"), result.allocated_mbps)
            yield result.model_copy(update={**means, "sending_s": seconds, "reason": reason})

    def links(self, duration: float) -> dict[str, Any]:
        """Return a result's fields of links, with their mean loads."""
        loads = None if self._is_unmetered.any() else self._arc_mbit / duration
        return {
            "links": tuple(self._capacities.links(loads).values()),
            "host_links": self._capacities.host_links(loads),
        }


def _played(scenario: Scenario, duration: float) -> dict[str, Any]:
    """Return the fields of a result for the first `duration` seconds of the timeline."""
    volumes = _Volumes(scenario)
    listed: list[PhaseResult] = []
    warnings: dict[str, None] = {}
    last: Allocation | None = None
    flow_phases = 0
    next_report = time.monotonic() + _PROGRESS_INTERVAL
    for phase in _phases(scenario, duration):
        volumes.add(phase)
        allocation = phase.allocation
        last = allocation if len(phase.numbers) else last
        if len(warnings) < _MAX_WARNINGS:
            warnings |= dict.fromkeys(allocation.warnings)
        flow_phases += max(1, len(phase.numbers))
        if flow_phases <= _MAX_LISTED:
            start, end = period = phase.start, phase.end
            flows = tuple(_flow_results(allocation))
            listed.append(PhaseResult(start=start, end=end, window=period, policy=allocation.policy, flows=flows))
        if time.monotonic() > next_report:
            next_report = time.monotonic() + _PROGRESS_INTERVAL
            progress = f"{phase.end / duration:.0%}"
            logging.getLogger("fairmeter.progress").info("%s: %s of the timeline is played", scenario.policy, progress)
    return {
        "notes": (*scenario.warnings, *warnings),
        "window": (0.0, duration),
        "details": dict(last.details) if last else {},
        "flows": tuple(volumes.flows()),
        **volumes.links(duration),
        "duration_s": duration,
        "events": _event_results(scenario.events, duration),
        "phases": listed if flow_phases <= _MAX_LISTED else (),
        "timeline": volumes.log.figures(),
    }


def _flow_results(allocation: Allocation) -> Iterator[FlowResult]:
    for share in allocation.flows:
        yield _flow_result(share.flow, [(path.nodes, path.rate) for path in share.paths], metered=allocation.metered)


def _flow_result(flow: Flow, paths: list[tuple[tuple[str, ...], float]], *, metered: bool) -> FlowResult:
    """Make a flow's result from its paths, each given as its switches and its rate."""
    return FlowResult(
        name=flow.name,
        src=flow.src,
        dst=flow.dst,
        protocol=flow.protocol,
        allocated_mbps=math.fsum(rate for _, rate in paths) if metered else None,
        offered_mbps=None,
        measured_mbps=None,
        goodput_mbps=None,
        paths=tuple(
            PathResult(nodes=nodes, allocated_mbps=rate if metered else None, measured_mbps=None)
            for nodes, rate in paths
        ),
        minimum_mbps=flow.minimum or None,
        size_bytes=flow.size,
    )


def _environment() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in ("fairmeter", "numpy", "scipy", "networkx", "highspy"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return {"started": datetime.now(timezone.utc).isoformat(timespec="seconds"), "versions": versions}
