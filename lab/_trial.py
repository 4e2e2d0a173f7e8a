"""Traffic through a kept network, from its start through the scenario's events to the result."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from fairmeter._errors import FairmeterError, InputError
from fairmeter._model import Flow
from fairmeter._policies import IterativeAllocator, allocator_class
from fairmeter._problems import Problem
from fairmeter._results import Result
from fairmeter._scenarios import Event, Moment, Scenario, admit
from fairmeter.controller._interface import Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._fit import RunPlan, plan_new_flow
from fairmeter.lab._forecast import forecast, latencies_of
from fairmeter.lab._machine import describe_machine
from fairmeter.lab._measurement import Assessment, History, Turn
from fairmeter.lab._observer import Observer
from fairmeter.lab._traffic import FlowPlan, Schedule, Traffic, expected_rates, paces

_TENDING = 0.25  # seconds between looks at the transfers
_AHEAD = 1.0  # seconds before its start that a transfer's streams are opened


class Trial:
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
        self._history.turns.append(Turn(0.0, [], standing, installed=0.0))
        self._status = client.require()

    def start(self) -> None:
        """Start the traffic and the timeline."""
        self._enforce(self._moment.active)
        self._client.require()
        with self._lock:
            self._observer = Observer(self._client, self._traffic, self._plans, self._settings)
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
        assessment = Assessment(self._scenario, self._settings, observed, self._over is not None, self._machine)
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

    def _happen(self, events: Sequence[Event]) -> Turn:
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

    def _turn(self, happened: list[tuple[str, str]]) -> Turn:
        turns = self._history.turns
        if self.elapsed() - turns[-1].at > 0.5 and (self._settings.live or not turns[-1].described):
            turns[-1].described = self._client.describe()
        turns.append(Turn(round(self.elapsed(), 4), happened, self._moment.active))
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
