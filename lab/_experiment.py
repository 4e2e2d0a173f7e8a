"""Runs a scenario in a private lab, from the caller's own process."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from fairmeter._errors import InputError, RunError
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.controller._rpc import Child
from fairmeter.lab._doctor import require_prerequisites
from fairmeter.lab._plan import plan_traffic
from fairmeter.lab._sandbox import sandbox_command
from fairmeter.lab._settings import Settings, headroom_for


class Experiment:
    """A scenario on real switches. Entering it builds the network and installs the allocation; leaving it,
    in any way, removes everything.

        with Experiment(scenario, Settings(duration=5)) as experiment:
            result = experiment.finish()
    """

    def __init__(self, scenario: Scenario, settings: Settings | None = None) -> None:
        self._scenario, self._settings = scenario, settings or Settings()
        for flow in scenario.flows:
            if flow.start or flow.stop is not None:
                raise InputError(f"flow {flow.name}: a run cannot start or stop flows on the way")
        usable = replace(scenario, network=scenario.network.scaled(1 - headroom_for(self._settings, scenario.flows)))
        self._plans = plan_traffic(scenario, self._settings, [usable.allocate()])
        require_prerequisites()
        self._lab: Child | None = None
        self._started = False
        self.warnings: list[str] = []

    def __enter__(self) -> Experiment:
        self._lab = Child("the lab", "fairmeter.lab._session", sandbox_command())
        try:
            self.warnings += self._lab.call("open", self._scenario, self._settings, self._plans)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lab:
            self._lab.close()
            self._lab = None

    def start(self) -> None:
        """Start the traffic, unless it has started."""
        if not self._started:
            self._call("start")
            self._started = True

    def wait_until(self, seconds: float, progress: Callable[[float], None] | None = None) -> None:
        """Let the traffic run until a time. `progress` is told the time a few times a second."""
        self.start()
        while (now := cast(float, self._call("elapsed"))) < seconds:
            if progress:
                progress(now)
            time.sleep(min(0.25, seconds - now))

    def address(self, host: str) -> str:
        """The IP address of a host, or of the host that stands for a switch."""
        return cast(str, self._call("address", host))

    def execute(self, host: str | None, *command: str, timeout: float = 60) -> str:
        """Run a program on a host or, with None, beside the switches. Returns its output; failure is a `RunError`."""
        return cast(str, self._call("execute", host, command, timeout))

    def finish(self, progress: Callable[[float], None] | None = None) -> Result:
        """Let the traffic run to its end, and return what was measured."""
        self.wait_until(self._settings.duration, progress)
        return cast(Result, self._call("finish"))

    def _call(self, method: str, *args: object) -> object:
        if self._lab is None:
            raise RunError("the lab is not open; use `with Experiment(...) as experiment:`")
        return self._lab.call(method, *args)


def run(scenario: Scenario, settings: Settings | None = None) -> Result:
    """Run a scenario from start to end."""
    with Experiment(scenario, settings) as experiment:
        return experiment.finish()
