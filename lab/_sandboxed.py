"""An experiment as the sandbox's first process carries it out."""

from __future__ import annotations

import signal
from collections.abc import Mapping, Sequence
from typing import Any

from fairmeter._errors import InputError
from fairmeter.controller._interface import MeterCount, Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._fit import RunPlan
from fairmeter.lab._machine import set_up_namespaces
from fairmeter.lab._taps import Capture, Capturer, Spot
from fairmeter.lab._testbed import OPENFLOW_PORT, Endpoint, build_testbed
from fairmeter.lab._traffic import FlowPlan, Traffic, shaper_for
from fairmeter.lab._trial import Trial
from fairmeter.system.programs import execute
from fairmeter.system.rpc import serve


class Session:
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
        self._trial = Trial(client, fitted, Traffic(client.testbed.endpoints, settings))
        return [*client.status.warnings, *client.testbed.notes]

    def capture(self, capture: Capture, spots: Mapping[str, Spot], plans: Sequence[FlowPlan]) -> None:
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
    serve(Session())
