"""Traffic through a testbed, from its start through the scenario's events to the result."""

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
from fairmeter._scenario import Moment, Scenario, timeline
from fairmeter.controller._status import Intent, Status
from fairmeter.lab._keeper import Control
from fairmeter.lab._machine._environment import describe_machine
from fairmeter.lab._measurement._figures import Reception, reception
from fairmeter.lab._measurement._history import History, Turn
from fairmeter.lab._measurement._phases import Assessment
from fairmeter.lab._sampler import Sampler
from fairmeter.lab._settings import Chosen
from fairmeter.lab._testbed._testbed import Testbed
from fairmeter.lab._traffic._flow_plans import FlowPlan, plan_newcomer
from fairmeter.lab._traffic._pacing import expected_rates, paces
from fairmeter.lab._traffic._traffic import Traffic


class Trial:
    """Making one connects the streams and installs the first allocation. Any thread may call it."""

    def __init__(
        self,
        testbed: Testbed,
        control: Control,
        scenario: Scenario,
        settings: Chosen,
        plans: Sequence[FlowPlan],
        traffic: Traffic | None = None,  # for a caller that must end it if the trial fails
    ) -> None:
        self._testbed, self._control, self._scenario, self._settings = testbed, control, scenario, settings
        self._plans = {plan.flow.name: plan for plan in plans}
        sources = {settings.source if flow.protocol == "udp" else "iperf3" for flow in scenario.flows}
        self._environment = describe_machine(
            testbed.datapath, " and ".join(sorted(sources)), settings.seed, control.runtime
        )
        self._lock, self._finishing = threading.RLock(), threading.Event()
        self._history = History()
        self._timeline = timeline(scenario)
        self._moment = Moment(scenario).after(*next(self._timeline)[1])

        # Streams connect while every link is up and nothing is metered.
        testbed.introduce((flow.src, flow.dst) for flow in scenario.flows)
        control.submit(self._intent(replace(scenario, flows=(), policy="none", events=())))
        control.require()
        self._traffic = traffic or Traffic(testbed.endpoints, settings)
        self._traffic.connect([(plan, lane) for plan in plans for lane in range(plan.lanes)])
        standing = self._moment.standing
        testbed.set_capacities(standing.network)
        testbed.set_link_states(standing.network)
        self._traffic.refit_hosts()
        # Live rounds begin with the traffic; until then there is nothing to observe.
        control.submit(self._intent(replace(standing, flows=()) if settings.live else standing))
        self._history.turns.append(Turn(0.0, [], standing, installed=0.0))
        self._status = control.require(self._history.turns[0].down)

    def start(self) -> None:
        """Start the traffic and the timeline."""
        self._control.submit(self._intent(self._moment.standing))
        self._control.require()
        with self._lock:
            self._sampler = Sampler(self._testbed, self._control, self._traffic, self._settings.beat)
            self._recording = self._sampler.recording
            self._control.listener = self._hear
            self._status = self._control.status
            self._history.note_status(0.0, self._status)
            self._pace(0.0)
        threading.Thread(target=self._play_timeline, daemon=True).start()

    def elapsed(self) -> float:
        """Seconds since the start of traffic."""
        return self._recording.now()

    def apply(self, event: Event) -> None:
        """Make an event happen now, and wait until the controller has dealt with it."""
        with self._lock:
            turn = self._happen([event])
            self._scenario = replace(self._scenario, events=(*self._scenario.events, replace(event, at=turn.at)))
        self._control.wait(turn.down)

    def add_flow(self, flow: Flow) -> None:
        """Start a flow that the scenario does not have."""
        with self._lock:
            known = self._moment.scenario
            _ = Problem(known.network, (*known.flows, flow)).routing  # refuses a taken name or a bad path
            for end in (flow.src, flow.dst):
                if end not in self._testbed.endpoints:
                    raise InputError(f"flow {flow.name}: {end} is neither a host nor the end of another flow")
            plan = plan_newcomer(flow, self._moment.standing, self._settings, list(self._plans.values()))
            self._plans[flow.name] = plan
            self._testbed.introduce([(flow.src, flow.dst)])
            self._moment = replace(self._moment, scenario=replace(known, flows=(*known.flows, flow)))
            turn = self._happen([Event(0, start=flow.name)])
            self._scenario = replace(self._scenario, flows=(*self._scenario.flows, replace(flow, start=turn.at)))
        self._control.wait(turn.down)

    def set_controller(self, running: bool) -> None:
        """Kill the controller, or start another and wait until it has mended the switches."""
        with self._lock:
            turn = self._turn([("controller", f"the controller {'starts' if running else 'is killed'}")])
            if running:
                self._control.start()
                turn.version = self._control.version
            else:
                self._control.kill()
                turn.installed = turn.at
        self._control.wait(turn.down, for_switches=True)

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
        with self._lock:
            self._finishing.set()
            self._control.listener = lambda _: None
        recording, history = self._recording, self._history
        end = min(self._settings.duration, recording.now())
        self._sampler.stop()
        history.turns[-1].described = self._control.describe()
        self._traffic.await_reports(recording.origin + end)
        if len(history.turns) > 1 or self._settings.live:  # let the network drain, to count what was lost
            silenced = recording.now()
            self._traffic.throttle()
            self._traffic.await_reports(recording.origin + recording.now() + 0.15)
            recording.add("drained", self._traffic.sent(), silenced)
        received = self._received()
        self._traffic.close()
        if self._control.failure:
            history.errors[self._control.failure] = end
        assessment = Assessment(self._scenario, self._settings, self._plans, received, recording, history, end)
        return assessment.result(self._environment, self._testbed.notes)

    def _received(self, last: int = 0) -> dict[str, list[Reception]]:
        received: dict[str, list[Reception]] = {name: [] for name in self._plans}
        for stream in list(self._traffic.streams):
            received[stream.plan.flow.name].append(reception(stream, self._recording.origin, last))
        return received

    def _intent(self, standing: Scenario) -> Intent:
        """What the controller is told. It learns of failures from the switches, and of demands if it can."""
        network = replace(standing.network, links=tuple(replace(link, up=True) for link in standing.network.links))
        flows, policy = standing.flows, allocator_class(standing.policy)
        if self._settings.live and issubclass(policy, IterativeAllocator) and policy.discovers_demands:
            flows = tuple(replace(flow, demand=None, offer=None) for flow in flows)
        return Intent(
            replace(standing, network=network, flows=flows),
            self._testbed.fabric,
            {flow.name: self._plans[flow.name].selector for flow in flows},
            self._settings.headroom,
            self._settings.interval if self._settings.live else None,
        )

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
            self._testbed.set_link_states(turn.standing.network)
        if any(event.capacity for event in events):
            self._testbed.set_capacities(turn.standing.network)
            self._traffic.refit_hosts()
        self._control.submit(self._intent(turn.standing))
        turn.version = self._control.version
        if not self._control.running or (self._status.version >= turn.version and self._status.down == turn.down):
            turn.installed = turn.at  # nothing is going to be installed
        return turn

    def _turn(self, happened: list[tuple[str, str]]) -> Turn:
        turns = self._history.turns
        if self.elapsed() - turns[-1].at > 0.5:
            turns[-1].described = self._control.describe()
        turns.append(Turn(round(self.elapsed(), 4), happened, self._moment.standing))
        return turns[-1]

    def _hear(self, status: Status) -> None:
        with self._lock:
            if self._finishing.is_set():
                return
            # A controller that has just started knows nothing of the flows on switches that are still away.
            kept = [name for name in status.pending if name not in status.rates and name in self._status.rates]
            self._status = replace(
                status,
                rates={**status.rates, **{name: self._status.rates[name] for name in kept}},
                lanes={**status.lanes, **{name: self._status.lanes[name] for name in kept}},
            )
            when = status.time - self._recording.origin
            self._history.note_status(when, self._status)
            try:
                self._pace(when)
            except FairmeterError as error:
                self._history.errors[str(error)] = when

    def _pace(self, when: float) -> None:
        flows = self._moment.standing.flows
        wanted = paces(flows, self._plans, self._status, self._settings)
        self._history.note_paces(when, wanted, expected_rates(flows, wanted, self._status))
        self._traffic.set_paces(wanted)
        if missing := wanted.keys() - {stream.key for stream in self._traffic.streams}:
            self._traffic.connect([(self._plans[name], lane) for name, lane in sorted(missing)])
            self._traffic.set_paces(wanted)
