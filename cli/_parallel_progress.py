"""Runs a comparison's experiments side by side in virtual time, and shows how they go on standard error."""

from __future__ import annotations

import time
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial

from fairmeter._errors import FairmeterError, count_of
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.cli._progress import INTERRUPTED, PROGRESS_LINE_INTERVAL, StopWaiting
from fairmeter.cli._signals import STOP
from fairmeter.lab import Experiment
from fairmeter.lab._clock_choice import rough_time
from fairmeter.lab._parallel import ParallelRuns, parallel_limit, total_wall_seconds
from fairmeter.report._terminal import stderr, warn

_POLL_INTERVAL = 0.2  # seconds


class _Run:
    """One policy's run, as its thread drives it and the main thread watches it."""

    def __init__(self, label: str, experiment: Experiment) -> None:
        self.label = label
        self.experiment = experiment
        self.is_sending = False

    def drive(self, runs: ParallelRuns, stop_signals: Sequence[int]) -> Result:
        """Run to the end or, after a stop, only as far as it has come."""

        def watch(_now: float) -> None:
            if stop_signals:
                raise StopWaiting

        if stop_signals:
            raise StopWaiting
        with runs.opened(self.experiment) as experiment:
            experiment.start()
            self.is_sending = True
            stderr().print(f"{self.label}: traffic runs", soft_wrap=True)
            with suppress(StopWaiting):
                experiment.wait_until(experiment.duration, watch)
            return experiment.stop()


def run_side_by_side(
    scenario: Scenario, experiments: Mapping[str, Experiment]
) -> Generator[tuple[str, Result | str], None, None]:
    """Yield each label with its result, or why it has none, as the runs end.

    After a stop, the runs whose traffic had started yield partial results, and then `KeyboardInterrupt` is raised.
    """
    console = stderr()
    shown = set(scenario.warnings)

    def warn_of(texts: Sequence[str], prefix: str = "") -> None:
        for text in texts:
            if text not in shown:
                shown.add(text)
                warn(prefix + text)

    for experiment in experiments.values():
        warn_of(experiment.warnings)
    for reason in {experiment.kernel_choice for experiment in experiments.values()} - {""}:
        console.print(reason, soft_wrap=True)
    at_once = min(parallel_limit(), len(experiments))
    with ParallelRuns(at_once) as runs, STOP.deferring() as stop_signals:
        pending: dict[Future[Result], _Run] = {}
        for label, experiment in experiments.items():
            run = _Run(label, experiment)
            pending[runs.submit(partial(run.drive, runs, stop_signals))] = run
        left = _time_left(list(pending.values()), at_once)
        console.print(f"{count_of(len(pending), 'run')} in virtual time, {at_once} at once, for about {left}")
        next_line = time.monotonic() + PROGRESS_LINE_INTERVAL
        is_stopping = False
        while pending:
            ended, _ = wait(pending, _POLL_INTERVAL, FIRST_COMPLETED)
            if stop_signals and not is_stopping:
                is_stopping = True
                pending = {future: run for future, run in pending.items() if run.is_sending}
                if pending:
                    console.print(INTERRUPTED)
            for future in ended & pending.keys():
                label = pending.pop(future).label
                try:
                    result = future.result()
                except FairmeterError as error:
                    warn(f"{label} failed: {error}")
                    yield label, str(error)
                else:
                    warn_of(result.notes, f"{label}: ")
                    console.print(f"{label}: ended", soft_wrap=True)
                    yield label, result
            if pending and time.monotonic() > next_line:
                next_line += PROGRESS_LINE_INTERVAL
                count = f"{len(experiments) - len(pending)} of {len(experiments)} runs have ended"
                console.print(f"{count}; about {_time_left(list(pending.values()), at_once)} left")
    if stop_signals:
        raise KeyboardInterrupt


def _time_left(runs: Sequence[_Run], at_once: int) -> str:
    return rough_time(total_wall_seconds([run.experiment.wall_seconds_left() for run in runs], at_once))
