"""Traffic through a kept network, from its start through the scenario's events to the result."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace

from fairmeter._allocator import IterativeAllocator
from fairmeter._errors import FairmeterError, InputError
from fairmeter._event import Event
from fairmeter._flow import Flow
from fairmeter._problem import Problem
from fairmeter._registry import allocator_class
from fairmeter._result import Result
from fairmeter._scenario import Moment, Scenario, admit, timeline
from fairmeter.controller._interface import Status
from fairmeter.lab._fit import Fitted, fit_newcomer
from fairmeter.lab._keeper import Keeper
from fairmeter.lab._machine import describe_machine
from fairmeter.lab._measurement import Assessment, History, Reception, Turn, reception, transit_of
from fairmeter.lab._sampler import Sampler
from fairmeter.lab._taps import TransitTap
from fairmeter.lab._traffic import SOURCE_PORTS, Traffic, expected_rates, paces


class Trial:
    """Making one connects the streams and installs the first allocation. Any thread may call it."""

    def __init__(self, keeper: Keeper, fitted: Fitted, traffic: Traffic) -> None:
        scenario, settings, plans, machine = fitted
        self._keeper, self._traffic, self._scenario, self._settings = keeper, traffic, scenario, settings
        self._plans = {plan.flow.name: plan for plan in plans}
        testbed = keeper.testbed
        self._environment = describe_machine(testbed.datapath, settings.source, settings.seed, settings.runtime)
        self._environment["packet_limit"] = machine.packet_limit
        self._lock, self._connecting, self._finishing = threading.RLock(), threading.Lock(), threading.Event()
        self._history = History()
        self._timeline = timeline(scenario)
        self._moment = Moment(scenario).after(*next(self._timeline)[1])

        # Streams connect while every link is up and nothing is metered.
        testbed.introduce((flow.src, flow.dst) for flow in scenario.flows)
        self._enforce(replace(scenario, flows=(), policy="none", events=(), routing="shortest"))
        keeper.require()
        traffic.connect([(plan, lane) for plan in plans for lane in range(plan.lanes)])
        standing = self._moment.standing
        testbed.finish_shaping()
        testbed.set_link_states(standing.network)
        # Live rounds begin with the traffic; until then there is nothing to observe.
        self._enforce(replace(standing, flows=()) if settings.live else standing)
        traffic.refit_hosts()
        self._history.turns.append(Turn(0.0, [], standing, installed=0.0))
        self._status = keeper.require()

    def start(self) -> None:
        """Start the traffic and the timeline."""
        self._enforce(self._moment.standing)
        self._keeper.require()
        devices = [host.switch_device for host in self._keeper.testbed.endpoints.values()]
        packet_rate = sum(plan.peak * 125_000 / plan.frame for plan in self._plans.values())
        self._tap = TransitTap(devices, SOURCE_PORTS, packet_rate)
        with self._lock:
            self._sampler = Sampler(self._keeper, self._traffic, self._settings.beat)
            self._recording = self._sampler.recording
            self._keeper.controller.listener = self._hear
            self._status = self._keeper.status
            self._history.note_status(0.0, self._status)
            self._pace(0.0)
        self._connect_missing()
        threading.Thread(target=self._play_timeline, daemon=True).start()

    def elapsed(self) -> float:
        """Seconds since the start of traffic."""
        return self._recording.now()

    def apply(self, event: Event) -> None:
        """Make an event happen now, and wait until the controller has dealt with it."""
        with self._lock:
            if event.flow or event.start or event.policy:
                admit(self._moment.after(event).standing, self._settings.headroom)
            turn = self._happen([event])
            self._scenario = replace(self._scenario, events=(*self._scenario.events, replace(event, at=turn.at)))
        self._keeper.settle()

    def add_flow(self, flow: Flow) -> None:
        """Start a flow that the scenario does not have."""
        with self._lock:
            known = self._moment.scenario
            _ = Problem(known.network, (*known.flows, flow)).routing  # refuses a taken name or a bad path
            for end in (flow.src, flow.dst):
                if end not in self._keeper.testbed.endpoints:
                    raise InputError(f"flow {flow.name}: {end} is neither a host nor the end of another flow")
            plan = fit_newcomer(flow, self._moment.standing, self._settings, list(self._plans.values()))
            self._plans[flow.name] = plan
            self._keeper.testbed.introduce([(flow.src, flow.dst)])
            self._moment = replace(self._moment, scenario=replace(known, flows=(*known.flows, flow)))
            turn = self._happen([Event(0, start=flow.name)])
            self._scenario = replace(self._scenario, flows=(*self._scenario.flows, replace(flow, start=turn.at)))
        self._keeper.settle()

    def set_controller(self, running: bool) -> None:
        """Kill the controller, or start another and wait until it has mended the switches."""
        with self._lock:
            turn = self._turn([("controller", f"the controller {'starts' if running else 'is killed'}")])
            if running:
                self._keeper.controller.start()
                turn.version = self._keeper.controller.version
            else:
                self._keeper.controller.close()
                turn.installed = turn.at
        self._keeper.settle(for_switches=True)

    def rates(self) -> dict[str, tuple[float | None, float | None]]:
        """Each running flow's allocation, and what its receivers got in the last second that they reported."""
        status, received = self._status, self._received(last=2 + round(1 / self._settings.resolution))
        found = {}
        for name, rate in status.rates.items():
            own = received[name]
            end = min([self.elapsed(), *(each.until for each in own)])
            window = max(end - 1, 0), end
            found[name] = rate, sum(each.curve.mbps(window) for each in own) if end > 0.2 else None
        return found

    def finish(self) -> Result:
        """End the traffic, and work out the result."""
        with self._connecting, self._lock:
            self._finishing.set()
            self._keeper.controller.listener = lambda _: None
        recording, history = self._recording, self._history
        end = min(self._settings.duration, recording.now())
        self._sampler.stop()
        history.turns[-1].described = self._keeper.describe()
        self._traffic.await_reports(recording.origin + end)
        if len(history.turns) > 1 or self._settings.live:  # let the network drain, to count what was lost
            silenced = recording.now()
            self._traffic.throttle()
            self._traffic.await_reports(recording.origin + recording.now() + 0.15)
            recording.add("drained", self._traffic.sent(), silenced)
        received = self._received()
        self._traffic.close()
        packets, hosts = self._tap.finish(recording.origin + end), self._keeper.testbed.endpoints
        transits = {name: transit_of(plan, hosts, packets, recording) for name, plan in self._plans.items() if packets}
        if failure := self._keeper.controller.failure:
            history.errors[failure] = end
        if hangs := [when - recording.origin for when in self._keeper.controller.hangs if when > recording.origin]:
            history.errors["the controller hung, and was replaced"] = min(hangs[0], end)
        measured = received, recording, history, end, transits
        assessment = Assessment(self._scenario, self._settings, self._plans, *measured)
        return assessment.result(self._environment, self._keeper.testbed.notes)

    def _received(self, last: int = 0) -> dict[str, list[Reception]]:
        received: dict[str, list[Reception]] = {name: [] for name in self._plans}
        for stream in list(self._traffic.streams):
            received[stream.plan.flow.name].append(reception(stream, self._recording.origin, last))
        return received

    def _enforce(self, standing: Scenario) -> None:
        """A live policy that can discover the demands is not told them."""
        flows, policy = standing.flows, allocator_class(standing.policy)
        if self._settings.live and issubclass(policy, IterativeAllocator) and policy.discovers_demands:
            flows = tuple(replace(flow, demand=None, offer=None) for flow in flows)
        selectors = {flow.name: self._plans[flow.name].selector for flow in flows}
        self._keeper.enforce(replace(standing, flows=flows), selectors, self._settings)

    def _play_timeline(self) -> None:
        for at, events in self._timeline:
            if at >= self._settings.duration or self._finishing.wait(at - self.elapsed()):
                return
            with self._lock:
                try:
                    if not self._finishing.is_set():
                        self._happen(events)
                except FairmeterError as error:
                    self._history.errors[str(error)] = at

    def _happen(self, events: Sequence[Event]) -> Turn:
        self._moment = self._moment.after(*events)
        turn = self._turn([(event.kind, str(event)) for event in events])
        self._pace(turn.at)  # a sender stops before its meter goes
        if any(event.ends for event in events):
            self._keeper.testbed.set_link_states(turn.standing.network)
        self._enforce(turn.standing)
        if any(event.capacity for event in events):
            self._traffic.refit_hosts()
        controller = self._keeper.controller
        turn.version = controller.version
        if not controller.running or (self._status.version >= turn.version and self._status.down == turn.down):
            turn.installed = turn.at  # nothing is going to be installed
        return turn

    def _turn(self, happened: list[tuple[str, str]]) -> Turn:
        turns = self._history.turns
        if self.elapsed() - turns[-1].at > 0.5:
            turns[-1].described = self._keeper.describe()
        turns.append(Turn(round(self.elapsed(), 4), happened, self._moment.standing))
        return turns[-1]

    def _hear(self, status: Status) -> None:
        when = status.time - self._recording.origin
        try:
            with self._lock:
                if not self._finishing.is_set():
                    self._status = status
                    self._history.note_status(when, status)
                    self._pace(when)
            self._connect_missing()
        except FairmeterError as error:
            self._history.errors[str(error)] = when

    def _pace(self, when: float) -> None:
        flows = self._moment.standing.flows
        wanted = paces(flows, self._plans, self._status, self._settings)
        self._history.note_paces(when, wanted, expected_rates(flows, wanted, self._status))
        self._traffic.set_paces(wanted)

    def _connect_missing(self) -> None:
        """Connecting takes a while, so it is done outside the lock that events need."""
        with self._connecting:
            if not self._finishing.is_set():
                self._traffic.connect_missing(self._plans)
