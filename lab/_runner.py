"""The lab's side of a run: sends a scenario's traffic through a network, plays its events, and returns the result.

`ScenarioRunner` does that on any network that has a controller. `LabServer` is the first process of a private lab: it
builds a network, and serves an `Experiment` by RPC.
"""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, InputError
from fairmeter._fluid import first_starts, still_due
from fairmeter._model import Flow
from fairmeter._policy import IterativeAllocator, allocator_class
from fairmeter._problem import Problem
from fairmeter._result import Result
from fairmeter._scenario import Event, Moment, Scenario, admit, timeline
from fairmeter.controller._monitor._live import Json, LiveQuery
from fairmeter.controller._status import MeterCount, Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._forecast import forecast, latencies_of
from fairmeter.lab._guest._virtual_time import is_host_file, restart_random_numbers, serve_holding_clock
from fairmeter.lab._machine._environment import describe_machine
from fairmeter.lab._machine._sandbox import set_up_namespaces
from fairmeter.lab._measurement._applicability import as_far_as_it_scales, with_floods_labelled
from fairmeter.lab._measurement._history import EventLabel, History, Phase
from fairmeter.lab._measurement._recorder import Recorder
from fairmeter.lab._measurement._result import ResultBuilder
from fairmeter.lab._planning import RunPlan, plan_new_flow
from fairmeter.lab._taps._capture import Capture, CapturePoint, PcapRecorder
from fairmeter.lab._testbed._build import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import FlowPlan, expected_rates, link_sizing_for, send_rates
from fairmeter.lab._traffic._offers import offer_limits
from fairmeter.lab._traffic._traffic import Traffic
from fairmeter.lab._verdict._recorded_run import RecordedRun
from fairmeter.lab._watcher import watcher
from fairmeter.system.programs import execute
from fairmeter.system.rpc import serve
from fairmeter.system.watchdog import running_policy

_TRANSFER_INTERVAL = 0.25  # seconds between two passes over the transfers
_CONNECT_AHEAD = 1.0  # seconds before its start at which a transfer's streams are opened
_MIN_DESCRIBED_PHASE = 0.5  # seconds; a shorter phase has no steady window, so its reasons are not needed


class Progress(NamedTuple):
    """How a run stands at one moment. The fields are as the `ScenarioRunner` methods of their names return them."""

    clock: tuple[float, float]
    rates: dict[str, tuple[float | None, float | None]]
    ended_transfers: list[str]
    errors: tuple[str, ...]  # of the controller's status


class _Schedule:
    """What is still to happen of a scenario's timeline, within a run's `duration`."""

    def __init__(self, scenario: Scenario, duration: float) -> None:
        self.completed: dict[str, None] = {}  # the names of the completed transfers, in order
        self._duration = duration
        steps = list(timeline(scenario))
        self._steps = deque((at, events) for at, events in steps if at < duration)
        self._starts_left = sum(_count_starts(events) for _, events in steps)
        starts = first_starts(scenario)
        self._arrivals = deque(sorted((starts[flow.name], flow.name) for flow in scenario.flows if flow.size))
        self.has_transfers = bool(self._arrivals)

    @property
    def next_time(self) -> float | None:
        """When the next event is due, if there is one."""
        return self._steps[0][0] if self._steps else None

    @property
    def may_end_early(self) -> bool:
        """Whether the run ends once no flow is sending: it has transfers, and nothing more will start."""
        return self.has_transfers and not self._starts_left

    def pop_events(self, now: float) -> list[Event]:
        """Take all the events that are due, so that a run that has fallen behind catches up in one step."""
        events = []
        while self._steps and self._steps[0][0] <= now:
            events += self._steps.popleft()[1]
        self._starts_left -= _count_starts(events)
        return still_due(events, self.completed)

    def pop_arrivals(self, until: float) -> list[str]:
        """Take the names of the transfers that start by some time."""
        names = []
        while self._arrivals and self._arrivals[0][0] <= min(until, self._duration):
            names.append(self._arrivals.popleft()[1])
        return names

    def label(self, event: Event) -> EventLabel:
        """Name an event for the result. The stop of a completed transfer is its end."""
        if event.stop in self.completed:
            return EventLabel("end", f"{event.stop} ends")
        return EventLabel(event.kind, str(event))


def _count_starts(events: Iterable[Event]) -> int:
    return sum(event.start is not None for event in events)


class ScenarioRunner:
    """Runs a planned scenario. Creating it connects the streams and installs the first allocation.

    Any thread may call it. Events come from the caller, from the timeline's thread and from the traffic source, and
    each begins a phase: the controller gets a new intent, and when it reports that as installed, the senders get
    their new rates.
    """

    def __init__(self, client: ControllerClient, plan: RunPlan, traffic: Traffic) -> None:
        scenario, settings = plan.scenario, plan.settings
        self._client = client
        self._traffic = traffic
        self._settings = settings
        self._machine = plan.machine
        self._plans = {flow_plan.flow.name: flow_plan for flow_plan in plan.flow_plans}
        self._scenario = scenario  # as the result will state it, with the caller's changes
        self._changed_by_caller = False
        self._schedule = _Schedule(scenario, settings.duration)
        self._moment = Moment(scenario).after(*self._schedule.pop_events(0.0))
        self._history = History()
        self._all_ended_at: float | None = None  # when the last flow ended, if the run then ends early
        self._lock = threading.RLock()  # guards all of the above
        self._connect_lock = threading.Lock()  # connecting is slow, so it is done outside `_lock`, and taken first
        self._finishing = threading.Event()

        testbed = client.testbed
        self._environment = describe_machine(testbed.datapath, settings.source, settings.seed, settings.runtime)
        self._environment["packet_limit"] = None if plan.machine.virtual else plan.machine.packet_limit
        self._environment["clock"] = "virtual" if plan.machine.virtual else "real"

        # Streams connect while every link is up and nothing is metered.
        testbed.add_static_arp((flow.src, flow.dst) for flow in scenario.flows)
        self._submit(replace(scenario, flows=(), policy="none", events=(), series=None, routing="shortest"))
        client.require_enforced()
        traffic.prepare(plan.flow_plans)
        endless = [flow_plan for flow_plan in plan.flow_plans if not flow_plan.flow.size]
        traffic.connect([(flow_plan, subflow) for flow_plan in endless for subflow in range(flow_plan.subflows)])
        self._connect_arriving(0.0)

        active = self._moment.active
        testbed.finish_shaping()
        testbed.set_link_states(active.network)
        # Live rounds begin with the traffic; until then there is nothing to observe.
        self._submit(replace(active, flows=()) if settings.live else active)
        traffic.update_host_capacities()
        self._history.phases.append(Phase(0.0, [], active, installed=0.0))
        self._status = client.require_enforced()

    def start(self) -> None:
        """Start the traffic and the timeline."""
        self._submit(self._moment.active)
        self._client.require_enforced()
        if self._machine.virtual:
            restart_random_numbers(self._settings.seed)
        with self._lock:
            self._recorder = Recorder(self._client, self._traffic, self._plans, self._settings)
            self._client.controller.on_status = self._on_status
            self._traffic.on_completion = self._on_completion
            self._status = self._client.status
            self._history.add_status(0.0, self._status)
            self._update_send_rates(0.0)
        self._connect_missing()
        for task in (self._play_timeline, self._manage_transfers):
            threading.Thread(target=task, daemon=True).start()

    def elapsed(self) -> float:
        """Return the seconds since the start of traffic."""
        return self._recorder.recording.now()

    def clock(self) -> tuple[float, float]:
        """Return the seconds since the start of traffic, and the time at which the run ends.

        That is its duration or, if every flow has ended sooner, the next point of the series.
        """
        end = self._settings.duration
        all_ended_at = self._all_ended_at
        if all_ended_at is not None:
            step = self._settings.resolution
            end = min(end, round((all_ended_at // step + 1) * step, 3))
        return self.elapsed(), end

    def advance(self, until: float) -> Progress:
        """Wait until so many seconds after the start of traffic, and return how the run then stands."""
        time.sleep(max(0.0, until - self.elapsed()))
        return Progress(self.clock(), self.rates(), self.ended_transfers(), self._client.status.errors)

    def ended_transfers(self) -> list[str]:
        """Name the completed transfers, in the order of their completion."""
        with self._lock:
            return list(self._schedule.completed)

    def rates(self) -> dict[str, tuple[float | None, float | None]]:
        """Return each active flow's allocation, and what its receivers got in the last second that they reported."""
        allocated = self._status.rates
        measured = self._recorder.recent_rates()
        return {name: (rate, measured[name]) for name, rate in allocated.items()}

    def apply(self, event: Event) -> None:
        """Make an event happen now, and wait until the controller has dealt with it."""
        with self._lock:
            name = event.start or event.stop
            if name in self._schedule.completed:
                raise InputError(f"flow {name} has ended, since all of its size has arrived")
            if event.flow or event.start or event.policy:
                admit(self._moment.after(event).active, self._settings.headroom)
            if event.capacity:
                self._update_offer_limits(event)
            phase = self._apply_events([event])
            self._scenario = replace(self._scenario, events=(*self._scenario.events, replace(event, at=phase.start)))
            self._changed_by_caller = True
        self._client.settle()

    def add_flow(self, flow: Flow) -> None:
        """Start a flow that the scenario does not have, and wait until the controller has dealt with it."""
        with self._connect_lock, self._lock:
            known = self._moment.scenario
            _ = Problem(known.network, (*known.flows, flow)).routing  # refuses a taken name or a bad path
            for end in (flow.src, flow.dst):
                if end not in self._client.testbed.endpoints:
                    raise InputError(f"flow {flow.name}: {end} is neither a host nor the end of another flow")
            plan = plan_new_flow(flow, self._moment.active, self._settings, list(self._plans.values()))
            self._plans[flow.name] = plan
            self._traffic.prepare([plan])
            self._client.testbed.add_static_arp([(flow.src, flow.dst)])
            self._moment = replace(self._moment, scenario=replace(known, flows=(*known.flows, flow)))
            phase = self._apply_events([Event(0, start=flow.name)])
            self._scenario = replace(self._scenario, flows=(*self._scenario.flows, replace(flow, start=phase.start)))
            self._changed_by_caller = True
        self._client.settle()

    def start_controller(self) -> None:
        """Start a new controller, and wait until it has reconciled the switches."""
        with self._lock:
            phase = self._begin_phase([EventLabel("controller", "the controller starts")])
            self._client.controller.start()
            self._history.set_controller_running(self.elapsed(), running=True)
            phase.version = self._client.controller.version
        self._client.settle(for_switches=True)

    def stop_controller(self) -> None:
        """Kill the controller."""
        with self._lock:
            phase = self._begin_phase([EventLabel("controller", "the controller is killed")])
            self._client.controller.close()
            self._history.set_controller_running(phase.start, running=False)
            phase.installed = phase.start
        self._client.settle(for_switches=True)

    def finish(self) -> Result:
        """End the traffic, and work out the result."""
        with self._connect_lock, self._lock:
            self._finishing.set()
            self._client.controller.on_status = lambda _: None
        now, planned_end = self.clock()
        end = min(now, planned_end)
        self._recorder.stop_polling()
        self._history.phases[-1].description = self._client.describe()
        observations = self._recorder.finish(end, self._history)
        self._record_controller_faults(end)
        testbed = self._client.testbed
        builder = ResultBuilder(
            scenario=self._scenario,
            settings=self._settings,
            machine=self._machine,
            observations=replace(observations, plans=self._plans_with_final_predictions()),
            all_flows_ended=self._all_ended_at is not None,
            impaired_hosts={name for name, host in testbed.endpoints.items() if any(host.uplink)},
        )
        result, self._recorded_run = builder.build(self._environment, testbed.notes)
        result = with_floods_labelled(result, self._history.phases, self._settings.overdrive)
        return as_far_as_it_scales(result)

    def recorded_run(self) -> RecordedRun:
        """Return what the verdict of `finish` went by."""
        return self._recorded_run

    # What the background threads do.

    def _play_timeline(self) -> None:
        while (due := self._schedule.next_time) is not None:
            if self._finishing.wait(due - self.elapsed()):
                return
            with self._recording_errors(), self._lock:
                events = self._schedule.pop_events(max(due, self.elapsed()))
                if events and not self._finishing.is_set():
                    self._apply_events(events)

    def _manage_transfers(self) -> None:
        """Open the streams of the transfers that are about to arrive, and clear away those that have completed."""
        while not self._finishing.wait(_TRANSFER_INTERVAL):
            with self._recording_errors(), self._connect_lock:
                has_work = self._schedule.has_transfers or self._schedule.completed
                if has_work and not self._finishing.is_set():
                    self._connect_arriving(self.elapsed())
                    self._traffic.retire(self._schedule.completed)
                    self._describe_lasting_phase()

    def _on_completion(self, transfers: list[str]) -> None:
        with self._recording_errors(), self._lock:
            if not self._finishing.is_set():
                self._schedule.completed |= dict.fromkeys(transfers)
                self._apply_events([Event(0, stop=name) for name in transfers])

    def _on_status(self, status: Status) -> None:
        when = status.time - self._recorder.recording.origin
        with self._recording_errors():
            with self._lock:
                if not self._finishing.is_set():
                    self._status = status
                    self._recorder.add_status(status)
                    self._history.add_status(when, status)
                    self._update_send_rates(when)
            if self._traffic.lacks_streams():
                self._connect_missing()

    @contextmanager
    def _recording_errors(self) -> Iterator[None]:
        """Turn an error into a problem of the result, since a background thread has no caller to raise it to."""
        try:
            yield
        except FairmeterError as error:
            self._history.errors[str(error)] = self.elapsed()

    # Phases.

    def _apply_events(self, events: Sequence[Event]) -> Phase:
        """Begin a phase with some events, and give the controller its new intent."""
        self._moment = self._moment.after(*events)
        phase = self._begin_phase([self._schedule.label(event) for event in events])
        if self._moment.running or not self._schedule.may_end_early:
            self._all_ended_at = None
        elif self._all_ended_at is None:
            self._all_ended_at = phase.start

        self._update_send_rates(phase.start)  # a sender stops before its meter goes
        if any(event.ends for event in events):  # it is about a link
            self._client.testbed.set_link_states(phase.scenario.network)
        self._submit(phase.scenario)
        if any(event.capacity for event in events):
            self._traffic.update_host_capacities()

        controller = self._client.controller
        phase.version = controller.version
        is_in_force = self._status.version >= phase.version and self._status.links_down == phase.links_down
        if is_in_force or not controller.running:  # no status is going to confirm it
            phase.installed = phase.start
        return phase

    def _begin_phase(self, events: list[EventLabel]) -> Phase:
        ending = self._history.phases[-1]
        lacks_description = self._settings.live or not ending.description  # live rounds outdate an earlier one
        if lacks_description and self.elapsed() - ending.start > _MIN_DESCRIBED_PHASE:
            ending.description = self._client.describe()
        phase = Phase(round(self.elapsed(), 4), events, self._moment.active)
        self._history.phases.append(phase)
        return phase

    def _describe_lasting_phase(self) -> None:
        """Fetch the reasons of an allocation that has lasted a while, so that the next arrival need not wait."""
        phase = self._history.phases[-1]
        if phase.installed is None or phase.description or self.elapsed() - phase.start <= _TRANSFER_INTERVAL:
            return
        description = self._client.describe()
        if phase is self._history.phases[-1]:
            phase.description = description

    def _submit(self, active: Scenario) -> None:
        """Give the controller a scenario's flows. A live policy that can discover the demands is not told them."""
        flows = active.flows
        policy = allocator_class(active.policy)
        if self._settings.live and issubclass(policy, IterativeAllocator) and policy.discovers_demands:
            flows = tuple(replace(flow, demand=None, offer=None) for flow in flows)
        selectors = {flow.name: self._plans[flow.name].selector for flow in flows}
        # With transfers it must not block: `_on_status` needs our lock to start those that are already installed.
        self._client.submit(
            replace(active, flows=flows), selectors, self._settings, wait=not self._schedule.has_transfers
        )

    # Streams.

    def _update_send_rates(self, when: float) -> None:
        flows = self._moment.active.flows
        rates = send_rates(flows, self._plans, self._status, self._settings)
        self._history.add_send_rates(when, rates, expected_rates(flows, rates, self._status))
        self._traffic.set_rates(rates)

    def _update_offer_limits(self, event: Event) -> None:
        """Let the senders use a capacity that the caller sets, as they would if the scenario had that event."""
        scenario = replace(self._scenario, events=(*self._scenario.events, event))
        for flow, limits in zip(scenario.flows, offer_limits(scenario), strict=True):
            self._plans[flow.name] = replace(self._plans[flow.name], limits=limits)

    def _connect_arriving(self, now: float) -> None:
        names = self._schedule.pop_arrivals(now + _CONNECT_AHEAD)
        keys = [(name, subflow) for name in names for subflow in range(self._plans[name].subflows)]
        self._traffic.connect_missing(self._plans, keys)

    def _connect_missing(self) -> None:
        with self._connect_lock:
            if not self._finishing.is_set():
                self._traffic.connect_missing(self._plans)

    # The end.

    def _record_controller_faults(self, end: float) -> None:
        controller = self._client.controller
        if controller.failure:
            self._history.errors[controller.failure] = end
        origin = self._recorder.recording.origin
        if hangs := [when - origin for when in controller.hangs if when > origin]:
            self._history.errors["the controller hung, and was replaced"] = min(hangs[0], end)

    def _plans_with_final_predictions(self) -> dict[str, FlowPlan]:
        """Predict the transfers again if delays were applied, or if the caller changed the scenario."""
        testbed = self._client.testbed
        latencies = latencies_of(self._scenario, testbed.endpoints) if testbed.has_netem else {}
        if not latencies and not self._changed_by_caller:
            return self._plans
        predicted: dict[str, float | None] = {}
        with suppress(FairmeterError):
            predicted = forecast(self._scenario, self._settings, latencies).completions
        return {name: replace(plan, predicted=predicted.get(name)) for name, plan in self._plans.items()}


class LabServer:
    """The calls that an `Experiment` makes in its lab. Each runs in a thread of its own."""

    def open(self, plan: RunPlan) -> list[str]:
        """Build the network, connect the streams and install the allocation. Return what to warn of."""
        _block_sigterm()
        scenario, settings = plan.scenario, plan.settings
        client = self._client = ControllerClient(OPENFLOW_PORT, settings.runtime)
        hosts = [host.name for host in scenario.network.hosts]
        hosts += [end for flow in scenario.flows for end in (flow.src, flow.dst)]
        sizing = link_sizing_for(plan.flow_plans, settings)
        client.testbed = build_testbed(scenario.network, dict.fromkeys(hosts), settings.datapath, sizing)
        self._runner = ScenarioRunner(client, plan, Traffic(client.testbed.endpoints, settings))
        return [*client.status.warnings, *client.testbed.notes]

    def call_runner(self, method: str, *args: object) -> Any:
        """Call a method of the `ScenarioRunner`."""
        _block_sigterm()
        return getattr(self._runner, method)(*args)

    def watch(self) -> None:
        """Keep a live view of the network that `open` will build."""
        watcher.enabled = True

    def live_view(self, query: LiveQuery) -> Json | None:
        """Return that view."""
        return watcher.answer(query)

    def start_capture(self, capture: Capture, points: Mapping[str, CapturePoint], plans: Sequence[FlowPlan]) -> None:
        """Begin to capture packets."""
        self._pcap_recorder = PcapRecorder(capture, points, self._client.testbed, plans)

    def finish_capture(self) -> tuple[dict[str, bytes], list[str]]:
        """Return each pcap file's content, and notes on them."""
        return self._pcap_recorder.finish()

    def status(self) -> Status:
        """Return what the controller last reported."""
        return self._client.status

    def counters(self) -> dict[str, MeterCount]:
        """Read each metered flow's counters."""
        _, counts = self._client.read_meters()
        return counts

    def execute(self, host: str | None, command: Sequence[str], timeout: float) -> str:
        """Run a command on a host or, with None, beside the switches. Return its output."""
        pid = None if host is None else self._endpoint(host).pid
        return execute(*command, pid=pid, timeout=timeout)

    def address(self, host: str) -> str:
        """Return a host's IP address."""
        return self._endpoint(host).address

    def _endpoint(self, host: str) -> Endpoint:
        if host not in self._client.testbed.endpoints:
            raise InputError(f"{host} is neither a host nor the end of a flow")
        return self._client.testbed.endpoints[host]


def _block_sigterm() -> None:
    """Block SIGTERM in this thread, and so in the processes that it starts.

    Batch systems signal every process of a job, and these must stay until the result is in.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})


def main() -> None:
    """Set up the lab's namespaces, and serve one experiment."""
    set_up_namespaces()
    if is_host_file(int(sys.argv[1])):  # the clock is virtual
        with running_policy():  # the lab's threads run it too, so their slow work is no stopped clock
            serve_holding_clock(LabServer())
    serve(LabServer())
