"""The caller's side of a run: plans it, starts a private lab, and drives that by RPC."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter._model import Flow, scaled_flow
from fairmeter._result import Result
from fairmeter._scenario import Event, Scenario
from fairmeter.lab._clock_choice import choose_clock, require_short_enough
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._planning import plan_run
from fairmeter.lab._settings import Settings, Source
from fairmeter.lab._taps._capture import Capture, capture_points, save_captures
from fairmeter.lab._wall_progress import WallProgress
from fairmeter.system.rpc import Child

if TYPE_CHECKING:
    from fairmeter.controller._monitor._live import Json, LiveQuery
    from fairmeter.lab._runner import Progress
    from fairmeter.lab._verdict._recorded_run import RecordedRun

_PROGRESS_INTERVAL = 0.25  # seconds
_VIRTUAL_STEPS = 10  # in a second of virtual time
_MIN_TRAFFIC = 1.0  # seconds that a run lasts even if it is stopped at once, so that there is something to measure


class Rates(NamedTuple):
    """A flow's allocation now, and what its receivers got in the last second, in Mbit/s. None if unknown."""

    allocated: float | None
    measured: float | None


class Experiment:
    """A scenario on real switches. Entering it builds the network and installs the allocation; leaving it,
    in any way, removes everything.

        with Experiment(scenario, Settings(duration=10)) as experiment:
            experiment.wait_until(5)
            experiment.link_down("s1", "s2")
            result = experiment.finish()

    Creating it plans the run: `duration`, `scale` and `source` then hold what was chosen, and `warnings` what a user
    should know. A method that changes something starts the traffic if need be, and returns once the controller has
    dealt with the change. Rates given to it are Mbit/s, and are multiplied by `scale` like the scenario's.

    `clock` is `auto`, `real` or `virtual`, and `kernel` is `auto`, `host` or `guest`, as for the commands. The
    attribute `clock` holds the one that was chosen, and after `auto`, `kernel_choice` says why.
    Virtual time passes only during calls, so the caller's own work takes none.
    With a `capture`, `save_captures` writes the packets once the run has ended. With `keep_recording`, `recording`
    then holds what the verdict went by.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings | None = None,
        *,
        kernel: str = "auto",
        clock: str = "auto",
        capture: Capture | None = None,
        keep_recording: bool = False,
    ) -> None:
        settings = settings or Settings()
        if settings.forwarding != "fairmeter":
            raise InputError("forwarding: a run builds its own network, so there is no existing forwarding; see attach")
        self._capture = capture
        self._keep_recording = keep_recording
        self.recording: RecordedRun | None = None
        self._capture_points = capture_points(capture, scenario) if capture else {}
        self._pcap_files: dict[str, bytes] = {}
        try:
            choice, self._plan = choose_clock(scenario, settings, kernel, clock)
        except PrerequisiteError:
            plan_run(scenario, settings, Machine())  # an error in the scenario is reported first
            raise
        if choice.refusal:
            raise PrerequisiteError(choice.refusal)
        if clock == "auto" and choice.clock == "virtual":
            require_short_enough(choice.wall_seconds, "this run", choice.kernel.reason)
        self._kernel = choice.kernel
        self._wall_progress = WallProgress(choice.wall_seconds, self._plan.traffic_seconds)
        self._lab: Child | None = None
        self._started = False
        self._is_watched = False
        self._progress: Progress | None = None  # in virtual time, until a call lets time pass
        self._result: Result | None = None
        self.kernel_choice: str = self._kernel.reason
        self.clock: str = choice.clock
        self.duration: float = self._plan.settings.duration
        self.scale: float = self._plan.settings.scale
        self.source: Source = self._plan.settings.source
        self.warnings: list[str] = list(self._plan.scenario.warnings[len(scenario.warnings) :])

    def __enter__(self) -> Experiment:
        self._opened = datetime.now(timezone.utc).isoformat(timespec="seconds")
        self._lab = Child("the lab", "fairmeter.lab._runner", self._kernel.lab_command(seed=self._plan.settings.seed))
        try:
            if self._is_watched:
                self._lab.call("watch")
            self.warnings += self._lab.call("open", self._plan)
            if self._capture_points:
                self._lab.call("start_capture", self._capture, self._capture_points, self._plan.flow_plans)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        lab, self._lab = self._lab, None  # another thread may end it too
        self._progress = None
        if lab:
            lab.close()

    @contextmanager
    def dashboard(self, port: int = 0) -> Iterator[str]:
        """Serve the live page on a loopback `port`, by default a free one, and yield its URL. Enter it first:

        with experiment.dashboard() as url, experiment:
        """
        from fairmeter.controller.service._dashboard import serve_dashboard  # FastAPI is slow to import

        if self._lab:
            raise RunError("the lab is already open; start the dashboard before it")

        def answer(query: LiveQuery) -> Json | None:
            lab = self._lab
            return cast("Json | None", lab.call("live_view", query)) if lab else None

        self._is_watched = True
        with serve_dashboard(port, answer) as url:
            yield url

    def start(self) -> None:
        """Start the traffic, unless it has started."""
        if not self._started:
            self._call("call_runner", "start")
            self._started = True

    def wait_until(self, seconds: float, progress: Callable[[float], None] | None = None) -> None:
        """Let the traffic run until so many seconds after its start. `progress` gets the time a few times a second.

        A wait for the whole `duration` ends sooner if there are transfers and every flow has ended.
        """
        while True:
            now, run_end = self._read("clock")
            self._wall_progress.record(now)
            until = run_end if seconds == self.duration else seconds
            if now >= until:
                return
            if progress:
                progress(now)
            if self._kernel.virtual:
                next_step = (math.floor(now * _VIRTUAL_STEPS) + 1) / _VIRTUAL_STEPS
                self._progress = self._call_runner("advance", min(next_step, until))
            else:
                time.sleep(min(_PROGRESS_INTERVAL, until - now))

    def finish(self, progress: Callable[[float], None] | None = None) -> Result:
        """Let the traffic run to its end, and return what was measured."""
        if self._result is None:
            self.wait_until(self.duration, progress)
        return self.stop()

    def stop(self) -> Result:
        """End the traffic now, and return what was measured. Before its time, the result is marked as partial."""
        if self._result is None:
            self.wait_until(min(_MIN_TRAFFIC, self.duration))
            self._result = cast(Result, self._call_runner("finish"))
            if self._kernel.virtual:  # the guest's date is made up
                environment = self._result.environment | {"started": self._opened}
                self._result = self._result.model_copy(update={"environment": environment})
            if self._keep_recording:
                self.recording = self._call("call_runner", "recorded_run")
            if self._capture_points:
                self._pcap_files, notes = self._call("finish_capture")
                self._result = self._result.model_copy(update={"notes": (*self._result.notes, *notes)})
        return self._result

    def save_captures(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the pcap files into `capture/` in a folder, in place of an earlier run's. Return their paths."""
        if self._capture and self._result is None:
            raise RunError("the traffic has not ended; call finish() or stop() first")
        return save_captures(self._pcap_files, Path(folder))

    def wall_seconds_left(self) -> float:
        """Estimate how long the run has yet to take: from its plan, and once the traffic flows, from its pace."""
        return self._wall_progress.seconds_left()

    def rates(self) -> dict[str, Rates]:
        """Return the rates of the flows that are sending."""
        return {name: Rates(*rates) for name, rates in self._read("rates").items()}

    def ended_transfers(self) -> list[str]:
        """Name the transfers whose last byte has arrived, in the order of that."""
        return cast(list[str], self._read("ended_transfers"))

    def errors(self) -> tuple[str, ...]:
        """Return what keeps the controller from enforcing the latest change. The last good allocation stays."""
        status = self._progress or self._call("status")
        return cast(tuple[str, ...], status.errors)

    def link_down(self, one: str, other: str) -> None:
        """Take down the interfaces between two switches. The controller learns of it from them."""
        self._apply(Event(0, link_down=(one, other)))

    def link_up(self, one: str, other: str) -> None:
        """Bring up the interfaces between two switches."""
        self._apply(Event(0, link_up=(one, other)))

    def set_capacity(self, one: str, other: str, capacity: float) -> None:
        """Change the capacity between two switches, or between a host and its switch."""
        self._apply(Event(0, link=(one, other), capacity=capacity * self.scale))

    def set_demand(self, flow: str, demand: float | None) -> None:
        """Change a flow's demand. With None it takes all that it can get."""
        self._apply(Event(0, flow=flow, demand=None if demand is None else demand * self.scale))

    def set_minimum(self, flow: str, minimum: float | None) -> None:
        """Change a flow's minimum, or with None remove it. One that does not fit raises `InputError`."""
        self._apply(Event(0, flow=flow, minimum=0.0 if minimum is None else minimum * self.scale))

    def set_priority(self, flow: str, priority: int) -> None:
        """Change a flow's priority."""
        self._apply(Event(0, flow=flow, priority=priority))

    def set_group(self, flow: str, group: str | None) -> None:
        """Move a flow to a group, or with None out of its group."""
        self._apply(Event(0, flow=flow, group=group or ""))

    def set_policy(self, policy: str) -> None:
        """Change the policy. Its options are those that the scenario holds for it."""
        self._apply(Event(0, policy=policy))

    def start_flow(self, flow: str) -> None:
        """Start one of the scenario's flows."""
        self._apply(Event(0, start=flow))

    def stop_flow(self, flow: str) -> None:
        """Stop a flow, and give its share to the others."""
        self._apply(Event(0, stop=flow))

    def add_flow(self, flow: Flow) -> None:
        """Start a new flow now, between hosts or the ends of other flows. It runs until `stop_flow`, or its `size`."""
        self._call_runner("add_flow", replace(scaled_flow(flow, self.scale), start=0.0, stop=None))

    def stop_controller(self) -> None:
        """Kill the controller. The switches keep their rules and meters."""
        self._call_runner("stop_controller")

    def start_controller(self) -> None:
        """Start a new controller, which reads the switches and reconciles them."""
        self._call_runner("start_controller")

    def address(self, host: str) -> str:
        """Return the IP address of a host, or of the host that stands for a switch."""
        return cast(str, self._call("address", host))

    def execute(self, host: str | None, *command: str, timeout: float = 60) -> str:
        """Run a program on a host or, with None, beside the switches. Return its output, or raise `RunError`."""
        return cast(str, self._call("execute", host, command, timeout))

    def _apply(self, event: Event) -> None:
        self._call_runner("apply", event)

    def _read(self, name: str) -> Any:
        """Return a field of `Progress` as it is now.

        In virtual time even a question takes microseconds, which would change a contest between TCP flows. So each
        step of a wait brings all the answers, and a run has the same figures whether or not anyone watches it.
        """
        if not self._kernel.virtual:
            return self._call_runner(name)
        progress = self._progress
        if progress is None:
            progress = self._progress = self._call_runner("advance", 0.0)
        return getattr(progress, name)

    def _call_runner(self, method: str, *args: object) -> Any:
        """Call a method of the lab's `ScenarioRunner`, while the traffic flows."""
        if self._result:
            raise RunError("the traffic has ended")
        self.start()
        return self._call("call_runner", method, *args)

    def _call(self, method: str, *args: object) -> Any:
        """Call a method of the `LabServer`."""
        lab = self._lab
        if lab is None:
            raise RunError("the lab is not open; use `with Experiment(...) as experiment:`")
        try:
            return lab.call(method, *args)
        finally:
            self._progress = None


def run(scenario: Scenario, settings: Settings | None = None, *, kernel: str = "auto", clock: str = "auto") -> Result:
    """Run a scenario from start to end. `kernel` and `clock` are as for `Experiment`."""
    with Experiment(scenario, settings, kernel=kernel, clock=clock) as experiment:
        return experiment.finish()
