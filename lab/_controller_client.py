"""Keeps a running network, ours or the user's, at what is wanted of it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fairmeter._errors import RunError
from fairmeter._model import all_up, links_down
from fairmeter._scenarios import Scenario
from fairmeter.controller._interface import Intent, MeterCount, RemoteController, Selector, Status, Supervisor
from fairmeter.lab._settings import Settings
from fairmeter.lab._testbed import Testbed

_PATIENCE = 600.0  # seconds for the controller to allocate and install
_CONNECTING = 30.0  # seconds for the switches to connect, and to report their ports


class ControllerClient:
    """Hands a controller on a loopback `port` its intent, shapes the links to match, and waits for the switches.

    It is made first, so that the controller starts while the network does, and is then given its `testbed`.
    """

    testbed: Testbed

    def __init__(self, port: int, runtime: str) -> None:
        self.controller = Supervisor(partial(RemoteController, port, runtime))
        self._intent: Intent | None = None
        self._hangs = 0  # that `settle` has seen the end of

    @property
    def status(self) -> Status:
        """What the controller last reported."""
        return self.controller.status or Status()

    def enforce(
        self, scenario: Scenario, selectors: Mapping[str, Selector], settings: Settings, *, hurry: bool = False
    ) -> None:
        """Ask for all of a scenario's flows at once. The controller learns of failed links from the switches.

        In a `hurry`, it does not wait until the controller has been told.
        """
        self.testbed.set_capacities(scenario.network)
        intent = Intent(
            replace(scenario, network=all_up(scenario.network)),
            self.testbed.fabric,
            selectors,
            settings.headroom or 0.0,
            settings.interval if settings.live else None,
            settings.enforce,
            self.testbed.shaped,
        )
        if intent != self._intent:
            self._intent = intent
            self.controller.submit(intent, hurry=hurry)

    def settle(self, *, for_switches: bool = False) -> Status:
        """The status once the controller has dealt with what was asked and, if it comes soon, has heard of the
        links as they are. Switches that are away are waited for only `for_switches`, or after a hang.
        """

        def informed(status: Status) -> bool:
            if status.disconnected:
                return not for_switches and len(self.controller.hangs) == self._hangs
            return bool(status.errors) or (status.down, status.cut_off) == (links_down(network), cut_off)

        self.controller.wait(_PATIENCE)
        network, cut_off = self.testbed.read_link_states()
        status = self.controller.wait(_CONNECTING, informed)
        self._hangs = len(self.controller.hangs)
        return status or Status()

    def require(self, *, for_switches: bool = True) -> Status:
        """Like `settle`, but anything short of full enforcement is a `RunError`."""
        self.controller.verify(_PATIENCE)
        status = self.settle(for_switches=for_switches)
        if status.errors:
            raise RunError("\n".join(status.errors))
        if status.disconnected:
            state = "did not connect" if for_switches else "are not connected"
            raise RunError(f"these switches {state} to the controller: {', '.join(status.disconnected)}")
        return status

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """See `Engine.counters`. With no controller there are none."""
        with suppress(RunError):
            return self.controller.engine.counters()
        return 0.0, {}

    def last_counts(self) -> dict[str, MeterCount]:
        """See `Engine.last_counts`."""
        with suppress(RunError):
            return self.controller.engine.last_counts()
        return {}

    def describe(self) -> dict[str, Any] | None:
        """See `Engine.describe`. None if there is no controller or no allocation."""
        with suppress(RunError):
            return self.controller.engine.describe()
        return None
