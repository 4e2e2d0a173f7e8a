"""The lab's side of the controller: it sends the intent, and waits until the switches follow it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fairmeter._errors import RunError
from fairmeter._model import all_up, links_down
from fairmeter._scenario import Scenario
from fairmeter.controller._intent import Intent
from fairmeter.controller._qdiscs._ports import shape_ports
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._status import MeterCount, Status
from fairmeter.controller._supervisor import EngineProcess, Supervisor
from fairmeter.lab._settings import Settings
from fairmeter.lab._testbed._testbed import Testbed
from fairmeter.lab._watcher import watcher

_RECONCILE_TIMEOUT = 600.0  # seconds for the controller to allocate and install
_CONNECT_TIMEOUT = 30.0  # seconds for the switches to connect, and to report their ports


class ControllerClient:
    """Runs a controller on a loopback `port`, for a network that is ours or the user's.

    It is made first, so that the controller starts while the network does, and is then given its `testbed`.
    """

    testbed: Testbed

    def __init__(self, port: int, runtime: str) -> None:
        self.controller = Supervisor(partial(EngineProcess, port, runtime))
        self._intent: Intent | None = None
        self._hangs_settled = 0
        watcher.follow(self.controller, lambda: self._intent)

    @property
    def status(self) -> Status:
        """What the controller last reported."""
        return self.controller.status or Status()

    def submit(
        self, scenario: Scenario, selectors: Mapping[str, Selector], settings: Settings, *, wait: bool = True
    ) -> None:
        """Send the intent: all of a scenario's flows at once, and the testbed's shaping at the scenario's capacities.

        The controller learns of failed links from the switches. Without `wait` this returns before it has the intent.
        """
        self.testbed.set_capacities(scenario.network)
        shaping = self.testbed.shaping
        intent = Intent(
            scenario=replace(scenario, network=all_up(scenario.network)),
            fabric=self.testbed.fabric,
            selectors=selectors,
            headroom=settings.headroom or 0.0,
            round_interval=settings.interval if settings.live else None,
            enforce=settings.enforce,
            shaping=shaping,
            control_delay=settings.control_delay or 0.0,
        )
        previous = self._intent
        if intent == previous:
            return
        if not self.controller.running and previous and shaping != previous.shaping:
            shape_ports(shaping)  # a link's capacity changes when the scenario says so, even with the controller killed
        self._intent = intent
        self.controller.submit(intent, wait=wait)

    def settle(self, *, for_switches: bool = False) -> Status:
        """Wait until the controller has reconciled the intent and, if that comes soon, knows which links are down.

        Disconnected switches are waited for only with `for_switches`, or after the controller has hung.
        """
        self.controller.wait(_RECONCILE_TIMEOUT)
        network, cut_off = self.testbed.read_link_states()

        def is_settled(status: Status) -> bool:
            if status.disconnected:
                return not for_switches and len(self.controller.hangs) == self._hangs_settled
            if status.errors:
                return True
            return status.links_down == links_down(network) and status.cut_off == cut_off

        status = self.controller.wait(_CONNECT_TIMEOUT, is_settled)
        self._hangs_settled = len(self.controller.hangs)
        return status or Status()

    def require_enforced(self, *, for_switches: bool = True) -> Status:
        """Wait until the switches hold the intent, repairing any drift. Raises `RunError` if they do not."""
        self.controller.verify(_RECONCILE_TIMEOUT)
        status = self.settle(for_switches=for_switches)
        if status.errors:
            raise RunError("\n".join(status.errors))
        if status.disconnected:
            state = "did not connect" if for_switches else "are not connected"
            raise RunError(f"these switches {state} to the controller: {', '.join(status.disconnected)}")
        return status

    def read_meters(self) -> tuple[float, dict[str, MeterCount]]:
        """Return `Engine.read_meters`, or none if no controller runs."""
        with suppress(RunError):
            return self.controller.engine.read_meters()
        return 0.0, {}

    def last_counts(self) -> dict[str, MeterCount]:
        """Return `Engine.last_counts`, or none if no controller runs."""
        with suppress(RunError):
            return self.controller.engine.last_counts()
        return {}

    def describe(self) -> dict[str, Any] | None:
        """Return `Engine.describe`, or None if there is no controller or no allocation."""
        with suppress(RunError):
            return self.controller.engine.describe()
        return None
