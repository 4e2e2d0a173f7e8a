"""An experiment as the sandbox's first process carries it out."""

from __future__ import annotations

import signal
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from fairmeter._errors import FairmeterError, InputError
from fairmeter._model import Flow
from fairmeter._policies import IterativeAllocator, allocator_class
from fairmeter._problems import Problem
from fairmeter._results import Result
from fairmeter._scenarios import Event, Moment, Scenario, admit, first_starts, still_due, timeline
from fairmeter.controller._interface import MeterCount, Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._fit import RunPlan, plan_new_flow
from fairmeter.lab._forecast import forecast, latencies_of
from fairmeter.lab._machine import describe_machine, set_up_namespaces
from fairmeter.lab._measurement._history import History, Phase
from fairmeter.lab._measurement._recorder import Recorder
from fairmeter.lab._measurement._result import ResultBuilder
from fairmeter.lab._taps import Capture, CapturePoint, Capturer
from fairmeter.lab._testbed import OPENFLOW_PORT, Endpoint, build_testbed
from fairmeter.lab._traffic import FlowPlan, Traffic, expected_rates, paces, shaper_for
from fairmeter.system.programs import execute
from fairmeter.system.rpc import serve


class Schedule:
    """A scenario's timeline, up to a run's `duration`. The keys of `ended` are the transfers that have."""

    def __init__(self, scenario: Scenario, duration: float) -> None:
        self.ended: dict[str, None] = {}
        times, starts = list(timeline(scenario)), first_starts(scenario)
        self._times = deque((at, events) for at, events in times if at < duration)
        self._arrivals = deque(sorted((starts[flow.name], flow.name) for flow in scenario.flows if flow.size))
        self.has_transfers, self._duration = bool(self._arrivals), duration
        self._starts_left = sum(event.start is not None for _, events in times for event in events)

    @property
    def due(self) -> float | None:
        """When the next event is."""
        return self._times[0][0] if self._times else None

    @property
    def is_spent(self) -> bool:
        """Whether the run may end once no flow is sending: it has transfers, and nothing more will start."""
        return self.has_transfers and not self._starts_left

    def take(self, now: float) -> list[Event]:
        """All the events that are due, so that a run that has fallen behind catches up in one step."""
        events = []
        while self._times and self._times[0][0] <= now:
            events += self._times.popleft()[1]
        self._starts_left -= sum(event.start is not None for event in events)
        return still_due(events, self.ended)

    def coming(self, until: float) -> list[str]:
        """The transfers that start by a time, and that no earlier call has named."""
        names = []
        while self._arrivals and self._arrivals[0][0] <= min(until, self._duration):
            names.append(self._arrivals.popleft()[1])
        return names

    def describe(self, event: Event) -> tuple[str, str]:
        """An event's kind and text. A transfer that has ended did not merely stop."""
        return ("end", f"{event.stop} ends") if event.stop in self.ended else (event.kind, str(event))


_TENDING = 0.25  # seconds between looks at the transfers
_AHEAD = 1.0  # seconds before its start that a transfer's streams are opened


class ScenarioRunner:
    """Making one connects the streams and installs the first allocation. Any thread may call it."""

    def __init__(self, client: ControllerClient, fitted: RunPlan, traffic: Traffic) -> None:
        scenario, settings, plans, self._machine = fitted
        self._client, self._traffic, self._scenario, self._settings = client, traffic, scenario, settings
        self._plans = {plan.flow.name: plan for plan in plans}
        testbed = client.testbed
        self._environment = describe_machine(testbed.datapath, settings.source, settings.seed, settings.runtime)
        self._environment["packet_limit"] = self._machine.packet_limit
        self._lock, self._connecting, self._finishing = threading.RLock(), threading.Lock(), threading.Event()
        self._history = History()
        self._fitted_scenario, self._schedule = scenario, Schedule(scenario, settings.duration)
        self._moment = Moment(scenario).after(*self._schedule.take(0.0))
        self._over: float | None = None  # when the last flow ended

        # Streams connect while every link is up and nothing is metered.
        testbed.add_static_arp((flow.src, flow.dst) for flow in scenario.flows)
        self._enforce(replace(scenario, flows=(), policy="none", events=(), routing="shortest"))
        client.require()
        traffic.prepare(plans)
        traffic.connect([(plan, subflow) for plan in plans if not plan.flow.size for subflow in range(plan.subflows)])
        self._connect_coming(0.0)
        standing = self._moment.active
        testbed.finish_shaping()
        testbed.set_link_states(standing.network)
        # Live rounds begin with the traffic; until then there is nothing to observe.
        self._enforce(replace(standing, flows=()) if settings.live else standing)
        traffic.refit_hosts()
        self._history.turns.append(Phase(0.0, [], standing, installed=0.0))
        self._status = client.require()

    def start(self) -> None:
        """Start the traffic and the timeline."""
        self._enforce(self._moment.active)
        self._client.require()
        with self._lock:
            self._observer = Recorder(self._client, self._traffic, self._plans, self._settings)
            self._recording = self._observer.recording
            self._client.controller.listener, self._traffic.listener = self._hear, self._end_transfers
            self._status = self._client.status
            self._history.note_status(0.0, self._status)
            self._pace(0.0)
        self._connect_missing()
        for task in (self._play_timeline, self._tend_transfers):
            threading.Thread(target=task, daemon=True).start()

    def elapsed(self) -> float:
        """Seconds since the start of traffic."""
        return self._recording.now()

    def clock(self) -> tuple[float, float]:
        """Seconds since the start of traffic, and when the run ends: at its duration, or just after its last flow."""
        step, over = self._settings.resolution, self._over
        end = self._settings.duration if over is None else round((over // step + 1) * step, 3)
        return self.elapsed(), min(end, self._settings.duration)

    def ended_transfers(self) -> list[str]:
        """The names of those that have ended."""
        with self._lock:
            return list(self._schedule.ended)

    def apply(self, event: Event) -> None:
        """Make an event happen now, and wait until the controller has dealt with it."""
        with self._lock:
            if (name := event.start or event.stop) in self._schedule.ended:
                raise InputError(f"flow {name} has ended, since all of its size has arrived")
            if event.flow or event.start or event.policy:
                admit(self._moment.after(event).active, self._settings.headroom)
            turn = self._happen([event])
            self._scenario = replace(self._scenario, events=(*self._scenario.events, replace(event, at=turn.at)))
        self._client.settle()

    def add_flow(self, flow: Flow) -> None:
        """Start a flow that the scenario does not have."""
        with self._connecting, self._lock:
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
            turn = self._happen([Event(0, start=flow.name)])
            self._scenario = replace(self._scenario, flows=(*self._scenario.flows, replace(flow, start=turn.at)))
        self._client.settle()

    def set_controller(self, running: bool) -> None:
        """Kill the controller, or start another and wait until it has mended the switches."""
        with self._lock:
            turn = self._turn([("controller", f"the controller {'starts' if running else 'is killed'}")])
            if running:
                self._client.controller.start()
                turn.version = self._client.controller.version
            else:
                self._client.controller.close()
                turn.installed = turn.at
        self._client.settle(for_switches=True)

    def rates(self) -> dict[str, tuple[float | None, float | None]]:
        """Each running flow's allocation, and what its receivers got in the last second that they reported."""
        allocated, measured = self._status.rates, self._observer.recent_rates()
        return {name: (rate, measured[name]) for name, rate in allocated.items()}

    def finish(self) -> Result:
        """End the traffic, and work out the result."""
        with self._connecting, self._lock:
            self._finishing.set()
            self._client.controller.listener = lambda _: None
        recording, history = self._recording, self._history
        end = min(self.clock())
        self._observer.sampler.stop()
        history.turns[-1].described = self._client.describe()
        observed = self._observer.finish(end, history)
        if failure := self._client.controller.failure:
            history.errors[failure] = end
        if hangs := [when - recording.origin for when in self._client.controller.hangs if when > recording.origin]:
            history.errors["the controller hung, and was replaced"] = min(hangs[0], end)
        observed = replace(observed, plans=self._final_plans())
        assessment = ResultBuilder(self._scenario, self._settings, observed, self._over is not None, self._machine)
        return assessment.result(self._environment, self._client.testbed.notes)

    def _final_plans(self) -> dict[str, FlowPlan]:
        """The plans, with predictions that allow for the delays that were applied, and for the caller's changes."""
        testbed = self._client.testbed
        latencies = latencies_of(self._scenario, testbed.endpoints) if testbed.has_netem else {}
        if self._scenario is self._fitted_scenario and not latencies:
            return self._plans
        predicted: dict[str, float | None] = {}
        with suppress(FairmeterError):
            predicted = forecast(self._scenario, self._settings, latencies).completions
        return {name: replace(plan, predicted=predicted.get(name)) for name, plan in self._plans.items()}

    def _enforce(self, standing: Scenario) -> None:
        """A live policy that can discover the demands is not told them."""
        flows, policy = standing.flows, allocator_class(standing.policy)
        if self._settings.live and issubclass(policy, IterativeAllocator) and policy.discovers_demands:
            flows = tuple(replace(flow, demand=None, offer=None) for flow in flows)
        selectors = {flow.name: self._plans[flow.name].selector for flow in flows}
        hurry = self._schedule.has_transfers  # others wait for our lock, to start the transfers that are installed
        self._client.enforce(replace(standing, flows=flows), selectors, self._settings, hurry=hurry)

    def _play_timeline(self) -> None:
        while (due := self._schedule.due) is not None and not self._finishing.wait(due - self.elapsed()):
            with self._noting_errors(), self._lock:
                events = self._schedule.take(max(due, self.elapsed()))
                if events and not self._finishing.is_set():
                    self._happen(events)

    def _end_transfers(self, names: list[str]) -> None:
        with self._noting_errors(), self._lock:
            if not self._finishing.is_set():
                self._schedule.ended |= dict.fromkeys(names)
                self._happen([Event(0, stop=name) for name in names])

    def _tend_transfers(self) -> None:
        """Open the streams of the transfers that are about to arrive, and clear away those that have ended."""
        while not self._finishing.wait(_TENDING):
            with self._noting_errors(), self._connecting:
                if not self._finishing.is_set() and (self._schedule.has_transfers or self._schedule.ended):
                    self._connect_coming(self.elapsed())
                    self._traffic.retire(self._schedule.ended)
                    self._describe_early()

    def _describe_early(self) -> None:
        """Ask for a lasting allocation's reasons now, so that the next arrival need not wait for that."""
        turn = self._history.turns[-1]
        if turn.installed is not None and not turn.described and self.elapsed() - turn.at > _TENDING:
            described = self._client.describe()
            if turn is self._history.turns[-1]:
                turn.described = described

    def _connect_coming(self, now: float) -> None:
        plans = (self._plans[name] for name in self._schedule.coming(now + _AHEAD))
        self._traffic.connect_missing(
            self._plans, [(plan.flow.name, subflow) for plan in plans for subflow in range(plan.subflows)]
        )

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except FairmeterError as error:
            self._history.errors[str(error)] = self.elapsed()

    def _happen(self, events: Sequence[Event]) -> Phase:
        self._moment = self._moment.after(*events)
        turn = self._turn([self._schedule.describe(event) for event in events])
        self._over = (self._over or turn.at) if self._schedule.is_spent and not self._moment.running else None
        self._pace(turn.at)  # a sender stops before its meter goes
        if any(event.ends for event in events):
            self._client.testbed.set_link_states(turn.standing.network)
        self._enforce(turn.standing)
        if any(event.capacity for event in events):
            self._traffic.refit_hosts()
        controller = self._client.controller
        turn.version = controller.version
        if not controller.running or (self._status.version >= turn.version and self._status.down == turn.down):
            turn.installed = turn.at  # nothing is going to be installed
        return turn

    def _turn(self, happened: list[tuple[str, str]]) -> Phase:
        turns = self._history.turns
        if self.elapsed() - turns[-1].at > 0.5 and (self._settings.live or not turns[-1].described):
            turns[-1].described = self._client.describe()
        turns.append(Phase(round(self.elapsed(), 4), happened, self._moment.active))
        return turns[-1]

    def _hear(self, status: Status) -> None:
        when = status.time - self._recording.origin
        with self._noting_errors():
            with self._lock:
                if not self._finishing.is_set():
                    self._status = status
                    self._observer.sampler.note(status)
                    self._history.note_status(when, status)
                    self._pace(when)
            if self._traffic.lacks_streams():
                self._connect_missing()

    def _pace(self, when: float) -> None:
        flows = self._moment.active.flows
        wanted = paces(flows, self._plans, self._status, self._settings)
        self._history.note_paces(when, wanted, expected_rates(flows, wanted, self._status))
        self._traffic.set_paces(wanted)

    def _connect_missing(self) -> None:
        """Connecting takes a while, so it is done outside the lock that events need."""
        with self._connecting:
            if not self._finishing.is_set():
                self._traffic.connect_missing(self._plans)


class LabServer:
    """The other side of `Experiment`."""

    def open(self, fitted: RunPlan) -> list[str]:
        """Build the network, connect the streams and install the allocation. Returns what to warn of."""
        _outlast_sigterm()
        scenario, settings, plans, _ = fitted
        self._client = client = ControllerClient(OPENFLOW_PORT, settings.runtime)
        ends = (end for flow in scenario.flows for end in (flow.src, flow.dst))
        hosts = dict.fromkeys([*(host.name for host in scenario.network.hosts), *ends])
        shaper = shaper_for(plans, settings)
        client.testbed = build_testbed(scenario.network, hosts, settings.datapath, shaper)
        self._trial = ScenarioRunner(client, fitted, Traffic(client.testbed.endpoints, settings))
        return [*client.status.warnings, *client.testbed.notes]

    def capture(self, capture: Capture, spots: Mapping[str, CapturePoint], plans: Sequence[FlowPlan]) -> None:
        """Begin to capture packets."""
        self._capturer = Capturer(capture, spots, self._client.testbed, plans)

    def captured(self) -> tuple[dict[str, bytes], list[str]]:
        """See `Capturer.finish`."""
        return self._capturer.finish()

    def trial(self, method: str, *args: object) -> Any:
        """Call a method of the trial."""
        _outlast_sigterm()
        return getattr(self._trial, method)(*args)

    def status(self) -> Status:
        """What the controller last reported."""
        return self._client.status

    def counters(self) -> dict[str, MeterCount]:
        """Each metered flow's counters."""
        return self._client.counters()[1]

    def execute(self, node: str | None, command: Sequence[str], timeout: float) -> str:
        """Run a command on a host, or beside the switches."""
        return execute(*command, pid=None if node is None else self._endpoint(node).pid, timeout=timeout)

    def address(self, node: str) -> str:
        """A host's IP address."""
        return self._endpoint(node).address

    def _endpoint(self, node: str) -> Endpoint:
        if node not in self._client.testbed.endpoints:
            raise InputError(f"{node} is neither a host nor the end of a flow")
        return self._client.testbed.endpoints[node]


def _outlast_sigterm() -> None:
    """Batch systems signal every process of a job. Those that this thread starts must stay until the result is in."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})


def main() -> None:
    """Furnish the sandbox and serve one session."""
    set_up_namespaces()
    serve(LabServer())
