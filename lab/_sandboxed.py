"""An experiment as the sandbox's first process carries it out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fairmeter._child import serve
from fairmeter._errors import InputError
from fairmeter._programs import execute
from fairmeter.controller._queues._shaping import Shaper
from fairmeter.controller._status import MeterCount, Status
from fairmeter.lab._fit import Preparation
from fairmeter.lab._keeper import Control
from fairmeter.lab._machine._sandbox import furnish
from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import mean_frame
from fairmeter.lab._trial import Trial


class Session:
    """The other side of `Experiment`."""

    def open(self, preparation: Preparation) -> list[str]:
        """Build the network, connect the streams and install the allocation. Returns what to warn of."""
        scenario, settings, plans = preparation
        self._control = Control(OPENFLOW_PORT, settings.runtime)
        ends = (end for flow in scenario.flows for end in (flow.src, flow.dst))
        hosts = dict.fromkeys([*(host.name for host in scenario.network.hosts), *ends])
        self._testbed = build_testbed(
            scenario.network, hosts, settings.datapath, Shaper(settings.headroom, mean_frame(plans))
        )
        self._trial = Trial(self._testbed, self._control, scenario, settings, plans)
        return [*self._control.status.warnings, *self._testbed.notes]

    def trial(self, method: str, *args: object) -> Any:
        """Call a method of the trial."""
        return getattr(self._trial, method)(*args)

    def status(self) -> Status:
        """What the controller last reported."""
        return self._control.status

    def counters(self) -> dict[str, MeterCount]:
        """Each metered flow's counters."""
        return self._control.counters()[1]

    def execute(self, node: str | None, command: Sequence[str], timeout: float) -> str:
        """Run a command on a host, or beside the switches."""
        return execute(*command, pid=None if node is None else self._endpoint(node).pid, timeout=timeout)

    def address(self, node: str) -> str:
        """A host's IP address."""
        return self._endpoint(node).address

    def _endpoint(self, node: str) -> Endpoint:
        if node not in self._testbed.endpoints:
            raise InputError(f"{node} is neither a host nor the end of a flow")
        return self._testbed.endpoints[node]


def main() -> None:
    """Furnish the sandbox and serve one session."""
    furnish()
    serve(Session())
