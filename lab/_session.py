"""An experiment as the sandbox's first process carries it out."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace

from fairmeter._errors import InputError, RunError
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.controller._remote import RemoteController
from fairmeter.controller._rpc import serve
from fairmeter.controller._status import Intent
from fairmeter.lab import _recording as probes
from fairmeter.lab._commands import execute
from fairmeter.lab._environment import describe_machine
from fairmeter.lab._measure import Reception, measure_flow, measure_links, reception, series
from fairmeter.lab._pacing import paces
from fairmeter.lab._plan import FlowPlan, mean_frame, warm_up
from fairmeter.lab._sandbox import furnish
from fairmeter.lab._settings import Settings, headroom_for
from fairmeter.lab._shaping import FLOW_QUEUE, Shaper
from fairmeter.lab._testbed import OPENFLOW_PORT, Endpoint, Testbed
from fairmeter.lab._traffic import Traffic
from fairmeter.lab._validity import Audit

_INTERVAL = 0.5  # seconds between readings
_PATIENCE = 600.0  # seconds for the controller to allocate and install


class Session:
    """The other side of `Experiment`."""

    def open(self, scenario: Scenario, settings: Settings, plans: Sequence[FlowPlan]) -> list[str]:
        """Build the network, connect the streams and install the allocation. Returns what to warn of."""
        self._scenario, self._settings, self._plans = scenario, settings, plans
        self._headroom = headroom_for(settings, scenario.flows)
        self._controller = RemoteController(OPENFLOW_PORT)
        pairs = [(flow.src, flow.dst) for flow in scenario.flows]
        hosts = dict.fromkeys([*(host.name for host in scenario.network.hosts), *(end for p in pairs for end in p)])
        self._testbed = Testbed(scenario.network, hosts, settings.datapath, Shaper(self._headroom, mean_frame(plans)))
        self._testbed.introduce(pairs)
        self._environment = describe_machine(self._testbed.datapath, settings.seed)
        self._enforce(replace(scenario, flows=(), policy="none"))
        self._traffic = Traffic(self._testbed.endpoints, settings, self._headroom, _INTERVAL)
        self._traffic.connect(plans)
        self._testbed.set_capacities(scenario.network)
        self._enforce(scenario)
        return [*self._status.warnings, *self._testbed.notes]

    def start(self) -> None:
        """Start the traffic."""
        self._recording = probes.Recording()
        self._stopping = threading.Event()
        self._sample()
        self._paces = paces(self._plans, self._status, self._settings)
        self._traffic.set_paces(self._paces)
        self._sampler = threading.Thread(target=self._sample_regularly, daemon=True)
        self._sampler.start()

    def elapsed(self) -> float:
        """Seconds since the start of traffic."""
        return self._recording.now()

    def execute(self, node: str | None, command: Sequence[str], timeout: float) -> str:
        """Run a command on a host, or beside the switches."""
        return execute(*command, pid=None if node is None else self._endpoint(node).pid, timeout=timeout)

    def address(self, node: str) -> str:
        """A host's IP address."""
        return self._endpoint(node).address

    def finish(self) -> Result:
        """End the traffic, and work out the result."""
        end = min(self._settings.duration, self._recording.now())
        self._stopping.set()
        self._sampler.join()
        self._sample()
        self._traffic.await_reports(self._recording.origin + end)
        received: dict[str, list[Reception]] = {plan.flow.name: [] for plan in self._plans}
        for stream in self._traffic.streams:
            received[stream.plan.flow.name].append(reception(stream, self._recording.origin))
        self._traffic.close()
        described = self._controller.describe()
        reasons = {flow["name"]: flow["reason"] for flow in described["flows"]}
        window = warm_up(self._scenario.flows, end), end
        flows = [
            measure_flow(plan, received[name], self._recording, self._status, window).model_copy(
                update={"series": series(received[name], _INTERVAL, end), "reason": reasons[name]}
            )
            for plan, name in zip(self._plans, received, strict=True)
        ]
        network = self._scenario.network
        audit = Audit(flows, network, self._status, self._paces, self._recording, window)
        problems = [f"flow {flow.name}: {flow.problem}" for flow in flows if flow.problem] + audit.problems()
        return Result(
            name=self._scenario.name,
            policy=self._scenario.policy,
            valid=not problems,
            problems=tuple(problems),
            notes=(*self._scenario.warnings, *self._status.warnings, *self._testbed.notes, *audit.notes()),
            headroom=self._headroom,
            window=window,
            settings=asdict(self._settings),
            environment={**self._environment, "cpu_busy": round(audit.cpu_busy, 3)},
            scenario=self._scenario.to_dict(),
            details=described["details"],
            flows=tuple(flows),
            links=tuple(measure_links(network, self._recording, self._status, window)),
        )

    def _endpoint(self, node: str) -> Endpoint:
        if node not in self._testbed.endpoints:
            raise InputError(f"{node} is neither a host nor the end of a flow")
        return self._testbed.endpoints[node]

    def _enforce(self, scenario: Scenario) -> None:
        selectors = {plan.flow.name: plan.selector for plan in self._plans}
        intent = Intent(scenario, self._testbed.fabric, selectors, self._headroom)
        self._status = self._controller.wait(self._controller.submit(intent), _PATIENCE if scenario.flows else 30)
        if self._status.away:
            raise RunError(f"these switches did not connect to the controller: {', '.join(self._status.away)}")
        if self._status.errors:
            raise RunError("\n".join(self._status.errors))

    def _sample_regularly(self) -> None:
        while not self._stopping.wait(_INTERVAL - self._recording.now() % _INTERVAL):
            self._sample()

    def _sample(self) -> None:
        recording, testbed = self._recording, self._testbed
        with suppress(RunError):
            recording.read("meter", self._controller.counters)
        recording.read("sent", self._traffic.sent)
        queues = testbed.tc.queues()
        now = recording.now()
        recording.add("link", {arc: queues[device, FLOW_QUEUE] for arc, device in enumerate(testbed.devices)}, now)
        hosts = testbed.endpoints.items()
        recording.add("delivered", {name: queues[host.switch_device, FLOW_QUEUE] for name, host in hosts}, now)
        recording.add("unread", {name: [probes.receiver_drops(host.pid)] for name, host in hosts}, now)
        recording("cpu").add(now, probes.cpu_times())
        recording("switch").add(now, [probes.thread_seconds(testbed.daemon)])


def main() -> None:
    """Furnish the sandbox and serve one session."""
    furnish()
    serve(Session())
