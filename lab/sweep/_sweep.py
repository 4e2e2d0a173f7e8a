"""Runs the cells of a grid that a folder does not hold yet, and keeps their results there."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._files import check_writable, write_file
from fairmeter._result import OVERDRIVE_IN_0_1, RESULT_FILE, Result
from fairmeter._summary import count_coverage_notes
from fairmeter._sweep_index import CELLS_FOLDER, SweepIndex
from fairmeter.lab._clock_choice import ClockChoice, kernel_with, require_short_enough, rough_time
from fairmeter.lab._parallel import ParallelRuns, total_wall_seconds
from fairmeter.lab._planning import is_steady_udp, needs_of
from fairmeter.lab._settings import Source
from fairmeter.lab._traffic._traffic import SOURCES
from fairmeter.lab.sweep._grid import Cell, Grid, cells_of, keys_in_0_1, with_settings
from fairmeter.lab.sweep._job import Hooks, Job, Reply, machine_slots, run_job
from fairmeter.lab.sweep._records import CellSummary, Record, cell_record, indexed_cell, mean_records, phase_records

# A stored scale is kept if it is at most one step of 1, 2, 5 above what fits now. A higher one would overload.
_MAX_SCALE_STEP = 2.51
_POLL_INTERVAL = 1.0  # seconds
_TIME_LEFT_INTERVAL = 10.0  # the least seconds between two messages of the time left
_NO_NETEM = "this kernel has no netem"  # starts the note of a result whose links lacked their delay or loss
# The entries of a result's environment that should be the same in all cells, with their names in a note.
_COMPARED_ENVIRONMENT = {
    "guest": "kernel",
    "datapath": "datapath",
    "source": "traffic source",
    "cpu": "processor",
    "versions": "software versions",
}


class Sweep:
    """A grid, and the folder that holds its results. Bad input raises `InputError` before anything runs.

        sweep = Sweep(Grid(["ba,12"], ["maxmin", "tokens"], seeds=5, traffic=False), "results/ba")
        sweep.run()
        sweep.means()

    Valid results that the folder already holds for the very same cells are kept, unless `resume` is false.
    """

    def __init__(self, grid: Grid, folder: str | os.PathLike[str], *, resume: bool = True) -> None:
        self._grid = grid
        self._folder = Path(folder, CELLS_FOLDER)
        self._must_clear = not resume
        self._resume_notes: list[str] = []
        self._cells = cells_of(grid)
        self._outcomes: dict[str, CellSummary] = {}
        if resume and any(self._stored_paths()):
            self._resume()
        for cell in self._cells:
            self._outcomes.setdefault(cell.key, CellSummary())

    def run(
        self,
        scheduler: str | None = None,
        *,
        per_machine: int | None = None,
        finished: Callable[[Record], None] = lambda _: None,
        warn: Callable[[str], None] = lambda _: None,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        """Run each cell that has no valid result: here, or on the workers of a Dask scheduler.

        A machine runs at most `per_machine` experiments at once: by default one in real time, and one for each core in
        virtual time. `finished` gets each cell's record once its result is stored. A cell that fails raises nothing;
        its record says why. `say` is told which clock and kernel `auto` takes, and the time left in virtual time.
        """
        if per_machine is not None and per_machine < 1:
            raise InputError(f"per_machine: must be at least 1, not {per_machine}")
        to_run: dict[str, list[Cell]] = defaultdict(list)
        # Draw by draw, so that a sweep cut short has covered all points alike, and a changing machine favours none.
        for cell in sorted(self._cells, key=lambda cell: (cell.repeat, cell.seed, cell.sample)):
            if self._outcomes[cell.key].status != "valid":
                to_run[cell.key].append(cell)
        if not to_run:
            self.save_index()
            return
        check_writable(self._folder / RESULT_FILE, overwrite=True)
        jobs = {key: cells[0].job for key, cells in to_run.items()}
        choices = {key: cells[0].choice for key, cells in to_run.items() if cells[0].choice}
        # A cluster's size is not known yet, so there each cell is taken to have a core.
        at_once = len(jobs) if scheduler else machine_slots(self.clock, per_machine)
        self._announce(list(choices.values()), at_once, say, is_here=scheduler is None)
        estimates = {key: choice.wall_seconds for key, choice in choices.items() if choice.clock == "virtual"}
        time_left = _TimeLeft(estimates, say)
        if scheduler is None:
            replies = _run_here(jobs, per_machine, warn, time_left)
        else:
            replies = _run_on_cluster(scheduler, jobs, per_machine, warn)
        with closing(replies), ExitStack() as on_exit:
            for number, (key, reply) in enumerate(replies):
                if number == 0:  # only now is it sure that cells can be run at all
                    if self._must_clear:
                        self._clear()
                    self.save_index()
                    on_exit.callback(self.save_index)  # again, with the failures
                self._store(key, reply)
                for cell in to_run[key]:
                    finished(cell_record(cell, self._outcomes[key]))
                time_left.cell_ended(key)

    def save_index(self) -> None:
        """Write `sweep.json`, from which a report is made. `run` does this too."""
        cells = [indexed_cell(cell, self._outcomes[cell.key]) for cell in self._cells]
        SweepIndex(traffic=self._grid.traffic, notes=self.notes(), cells=cells).save(self._folder.parent)

    @property
    def clock(self) -> str:
        """The clock of all the cells that have traffic: `real` or `virtual`."""
        return self._cells[0].job.clock

    def _announce(
        self, choices: Sequence[ClockChoice], at_once: int, say: Callable[[str], None], *, is_here: bool
    ) -> None:
        """Say how some cells will run, or raise `PrerequisiteError` if they must not start unasked."""
        for choice in choices:
            if choice.refusal:
                raise PrerequisiteError(choice.refusal)
        reasons = list(dict.fromkeys(choice.kernel.reason for choice in choices if choice.kernel.reason))
        estimates = [choice.wall_seconds for choice in choices]
        wall_seconds = total_wall_seconds(estimates, at_once) if is_here else max(estimates, default=0.0)
        if self.clock == "virtual" and self._grid.clock == "auto":
            require_short_enough(wall_seconds, "this sweep", "; ".join(reasons))
        if is_here or self.clock == "virtual":
            for reason in reasons:
                say(reason)
        if is_here and self.clock == "virtual":
            say(f"{min(at_once, len(choices))} at once in virtual time, for about {rough_time(wall_seconds)}")

    def cells(self) -> list[Record]:
        """Return a record for each cell: the rows of `cells.csv`."""
        return [cell_record(cell, self._outcomes[cell.key]) for cell in self._cells]

    def means(self) -> list[Record]:
        """Return a record for each point and figure: the rows of `summary.csv`."""
        return list(mean_records(self._cells, self._outcomes))

    def phases(self) -> list[Record]:
        """Return a record for each point and steady phase: the rows of `phases.csv`."""
        return list(phase_records(self._cells, self._outcomes))

    def notes(self) -> list[str]:
        """Return what was assumed in reading the scenarios, and what else a reader of the means so far should know."""
        valid = [outcome for outcome in self._outcomes.values() if outcome.status == "valid"]
        notes = []
        for entry, name in _COMPARED_ENVIRONMENT.items():
            values = {str(outcome.environment.get(entry) or None) for outcome in valid}
            if len(values) > 1:
                notes.append(f"the cells differ in their {name}; each one's {RESULT_FILE} has the details")
        notes += self._resume_notes
        scenarios = [cell.job.scenario for cell in self._cells]
        if any(event.policy for scenario in scenarios for event in scenario.events):
            notes.append("an event changes the policy, so a row's figures are not those of its first policy alone")
        notes += count_coverage_notes([outcome.coverage_notes for outcome in valid])
        notes += [text for scenario in scenarios for text in scenario.warnings]
        notes += [text for outcome in valid for text in outcome.notes]
        return list(dict.fromkeys(notes))

    # Resuming.

    def _resume(self) -> None:
        """Take over the stored results, with the clock, the scale and the source with which they were measured."""
        if self._grid.traffic:
            self._cells = self._as_stored(self._cells)
            if self._grid.clock == "auto" and not self._holds_valid(self._cells):
                self._take_stored_clock()
        cells = list(self._cells)
        for key in dict.fromkeys(cell.key for cell in self._cells):
            if result := self._load(key):
                self._outcomes[key] = CellSummary.of(result)
        self._upgrade_from_0_1()
        self._set_aside_last_phases(cells)
        if self._grid.traffic and self._grid.settings.scale is None and not self._outcomes:
            self._note_scaled_cells()

    def _set_aside_last_phases(self, cells: Sequence[Cell]) -> None:
        """Take no results that cover only part of their run, unless they complete the sweep with no new result.

        Otherwise a mean would mix two meanings. `cells` have the keys under which results are stored today.
        """
        partial_keys = {key for key, outcome in self._outcomes.items() if outcome.covers != "run"}
        outcomes = [self._outcomes.get(cell.key, CellSummary()) for cell in self._cells]
        if not partial_keys or all(outcome.status == "valid" and outcome.coverage_notes for outcome in outcomes):
            return
        self._cells = [new if old.key in partial_keys else old for old, new in zip(self._cells, cells, strict=True)]
        self._outcomes = {key: outcome for key, outcome in self._outcomes.items() if key not in partial_keys}
        self._resume_notes.append(
            f"{len(partial_keys)} of the stored cells cover only their last phase, and new ones cover the whole run, "
            "so those are run again"
        )

    def _as_stored(self, cells: list[Cell]) -> list[Cell]:
        """Return the cells with the scale and the source of the stored ones, where the grid leaves those open."""
        settings = self._grid.settings
        may_scale = self._grid.clock != "virtual" and all(is_steady_udp(cell.job.scenario, settings) for cell in cells)
        if settings.scale is None and may_scale:
            cells = self._at_stored_scale(cells)
        if settings.source == "auto":
            cells = self._with_stored_source(cells)
        return cells

    def _take_stored_clock(self) -> None:
        """Change to the other clock, if the folder holds valid results of these cells from that."""
        chosen = self.clock
        other = "real" if chosen == "virtual" else "virtual"
        if not any(result.environment.get("clock", "real") == other for result in self._valid_results()):
            return
        if other == "virtual" and self._grid.kernel == "host":
            return
        cells = self._as_stored(cells_of(replace(self._grid, clock=other)))
        if self._holds_valid(cells):
            self._cells = cells
            self._resume_notes.append(
                f"the stored cells ran in {other} time, so the others do too, although {chosen} time would be chosen "
                f"now; --clock {chosen} runs them all in that"
            )

    def _note_scaled_cells(self) -> None:
        """Say so if the folder holds these cells only as a smaller network, which is another experiment."""
        in_real_time = [cell._replace(job=replace(cell.job, clock="real")) for cell in self._cells]
        for scale in sorted({result.scale for result in self._valid_results()} - {1}):
            if any(self._holds_valid(with_settings(in_real_time, scale=scale, source=source)) for source in SOURCES):
                self._resume_notes.append(
                    f"the folder holds this sweep with its rates multiplied by {scale:g}, which is another experiment; "
                    f"those cells stay, unused. To go on with them, add --scale {scale:g} --clock real"
                )

    def _at_stored_scale(self, cells: list[Cell]) -> list[Cell]:
        """Return the cells at the scale of those that the folder holds. What fits may have been judged otherwise."""
        settings = cells[0].job.settings
        if not settings or not settings.scale or self._stored_source(cells):
            return cells
        scales = {result.scale for result in self._valid_results()}
        for scale in sorted(scales):
            if scale <= _MAX_SCALE_STEP * settings.scale:
                rescaled = with_settings(cells, scale=scale)
                if self._stored_source(rescaled):
                    return rescaled
        return cells

    def _with_stored_source(self, cells: list[Cell]) -> list[Cell]:
        """Return the cells with the traffic source of those that the folder holds, so that all have the same."""
        chosen = _source_of(cells)
        stored = self._stored_source(cells)
        if stored is None or stored == chosen:
            return cells
        self._resume_notes.append(
            f"the stored cells were measured with --source {stored}, so the others are too, although {chosen} would be "
            f"chosen now; --source {chosen} runs them all with that"
        )
        return with_settings(cells, source=stored)

    def _stored_source(self, cells: Sequence[Cell]) -> Source | None:
        """Return the source with which the folder holds some of these cells, if it does. Their own comes first."""
        chosen = _source_of(cells)
        if self._holds_any(cell.key for cell in cells):
            return chosen
        if self._grid.settings.source == "auto":
            for source in SOURCES:
                if source != chosen and self._holds_any(cell.key for cell in with_settings(cells, source=source)):
                    return source
        for key in self._old_keys(cells):
            if result := self._load(key):
                return next((source for source in SOURCES if source == result.environment.get("source")), chosen)
        return None

    def _upgrade_from_0_1(self) -> None:
        """Give each cell without a result the valid one that version 0.1.0 stored for it, under that one's key."""
        upgraded = 0
        for number, cell in enumerate(self._cells):
            if cell.key in self._outcomes:
                continue
            for key in self._old_keys([cell]):
                result = self._load(key)
                if result and _is_reusable(result):
                    self._cells[number] = cell._replace(key=key)
                    self._outcomes[key] = CellSummary.of(result)
                    upgraded += 1
                    break
        if upgraded:
            self._resume_notes.append(
                f"fairmeter 0.1.0 ran {upgraded} of the cells, and their results are kept; --force runs them again"
            )
        if self._grid.traffic:
            self._note_old_defaults([cell for cell in self._cells if cell.key not in self._outcomes])

    def _note_old_defaults(self, cells: Sequence[Cell]) -> None:
        """Say how to go on, if the folder holds some cells only as they ran under defaults that have since changed."""
        settings = self._grid.settings
        if settings.overdrive is None:
            cells = with_settings(cells, overdrive=OVERDRIVE_IN_0_1)
        options = f"--overdrive {OVERDRIVE_IN_0_1:g}"
        if settings.overdrive is None and self._holds_valid(cells):
            self._resume_notes.append(
                "the folder holds this sweep as it ran with senders that overdrove their meters, which was once the "
                f"default; those cells stay, unused. To go on with them, add {options}"
            )
        if self._outcomes or (settings.enforce, settings.tcp) != ("queue", "free"):
            return
        if self._holds_any(self._old_keys(with_settings(cells, enforce="meter", tcp="paced"))):
            self._resume_notes.append(
                "the folder holds this sweep as it ran with meters alone and paced TCP, which were once the defaults; "
                f"those cells stay, unused. To go on with them, add --enforce meter --tcp paced {options}"
            )

    def _old_keys(self, cells: Iterable[Cell]) -> Iterator[str]:
        for cell in cells:
            yield from keys_in_0_1(cell, self._grid.settings.source)

    # The folder.

    def _path(self, key: str) -> Path:
        return self._folder / key / RESULT_FILE

    def _stored_paths(self) -> Iterator[Path]:
        return self._folder.glob(f"*/{RESULT_FILE}")

    def _holds_any(self, keys: Iterable[str]) -> bool:
        return any(self._path(key).exists() for key in keys)

    def _holds_valid(self, cells: Sequence[Cell]) -> bool:
        results = map(self._load, [*(cell.key for cell in cells), *self._old_keys(cells)])
        return any(result and _is_reusable(result) for result in results)

    def _valid_results(self) -> Iterator[Result]:
        results = (self._load(path.parent.name) for path in self._stored_paths())
        return (result for result in results if result and result.valid)

    def _load(self, key: str) -> Result | None:
        """Load a stored result. One that is missing or damaged gives None, and so is run again."""
        try:
            return Result.load(self._path(key))
        except InputError:
            return None

    def _clear(self) -> None:
        """Delete the cells' earlier results, so that resuming this sweep cannot mix them with the new ones."""
        for key in [*self._outcomes, *self._old_keys(self._cells)]:
            try:
                self._path(key).unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"cannot replace {self._path(key)}: {error.strerror}") from error
        self._must_clear = False

    def _store(self, key: str, reply: Reply) -> None:
        if reply.result is None:
            self._outcomes[key] = CellSummary("failed", (str(reply.error),))
        else:
            write_file(self._path(key), reply.result)
            self._outcomes[key] = CellSummary.of(Result.model_validate_json(reply.result))


class _TimeLeft:
    """Says now and then how long a sweep has left, from its pace. `estimates` are its cells' wall times, by key."""

    def __init__(self, estimates: Mapping[str, float], say: Callable[[str], None]) -> None:
        self._estimates = dict(estimates)  # of the cells that have not ended
        self._total = sum(estimates.values())
        self._shares_done: dict[str, float] = {}  # of the cells that are running
        self._say = say
        self._start = self._last_said = time.monotonic()

    def cell_advanced(self, key: str, share_done: float) -> None:
        """Take note of how far a cell has come. Any thread may call this."""
        self._shares_done[key] = share_done

    def cell_ended(self, key: str) -> None:
        """Take note of a cell's end."""
        self._estimates.pop(key, None)
        self._shares_done.pop(key, None)
        self.say_if_due()

    def say_if_due(self) -> None:
        """Say the time left, unless that was done lately or nothing is known of the pace."""
        now = time.monotonic()
        if now - self._last_said < _TIME_LEFT_INTERVAL:
            return
        left = sum(seconds * (1 - self._shares_done.get(key, 0.0)) for key, seconds in self._estimates.items())
        if 0 < left < self._total:
            self._last_said = now
            self._say(f"about {rough_time((now - self._start) * left / (self._total - left))} left")


def _is_reusable(result: Result) -> bool:
    """Return whether a result is valid, whole, and of its scenario. Version 0.1.0 could run one without its delays."""
    return result.valid and not result.partial and not any(note.startswith(_NO_NETEM) for note in result.notes)


def _source_of(cells: Sequence[Cell]) -> Source:
    """Return the source that all the cells of a sweep with traffic share."""
    settings = cells[0].job.settings
    assert settings is not None
    return settings.source


def _run_here(
    jobs: Mapping[str, Job], per_machine: int | None, warn: Callable[[str], None], time_left: _TimeLeft
) -> Generator[tuple[str, Reply], None, None]:
    """Yield each job's key and reply. In virtual time jobs run side by side, and otherwise one after another."""
    first = next(iter(jobs.values()))
    needs = [tuple(needs_of(job.scenario, job.settings)) for job in jobs.values() if job.settings]
    try:
        for needed in dict.fromkeys(needs):
            kernel_with(needed, first.kernel, first.clock)
    except PrerequisiteError as error:
        raise PrerequisiteError(f"{error}\nTo sweep the allocations alone, add --no-traffic.") from error

    @cache
    def warn_once() -> None:
        warn("another sweep is running an experiment on this machine, so the two take turns")

    if first.clock == "real":
        for key, job in jobs.items():
            yield key, run_job(job, per_machine, Hooks(while_waiting=warn_once, while_running=lambda _: None))
        return

    def while_waiting() -> None:
        runs.raise_if_closed()
        warn_once()

    def run(key: str) -> tuple[str, Reply]:
        hooks = Hooks(while_waiting, partial(time_left.cell_advanced, key), open_lab=runs.opened)
        return key, run_job(jobs[key], per_machine, hooks)

    at_once = machine_slots(first.clock, per_machine)
    queued = iter(jobs)
    with ParallelRuns(at_once) as runs:
        running = {runs.submit(partial(run, key)) for key in islice(queued, at_once)}
        while running:
            ended, running = wait(running, _POLL_INTERVAL, FIRST_COMPLETED)
            running |= {runs.submit(partial(run, key)) for key in islice(queued, len(ended))}
            for future in ended:
                yield future.result()
            time_left.say_if_due()


def _run_on_cluster(
    scheduler: str, jobs: Mapping[str, Job], per_machine: int | None, warn: Callable[[str], None]
) -> Generator[tuple[str, Reply], None, None]:
    if not find_spec("distributed"):
        raise PrerequisiteError("a scheduler needs Dask; in fairmeter's folder, run: pip install '.[dask]'")
    from fairmeter.lab.sweep._cluster import run_jobs

    yield from run_jobs(scheduler, jobs, per_machine, warn)
