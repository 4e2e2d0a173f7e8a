"""Runs the cells of a grid that a folder does not hold yet."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._files import check_writable, write_file
from fairmeter._results import RESULT_FILE, Result
from fairmeter.lab._fit import needs_of
from fairmeter.lab._machine import choose_kernel
from fairmeter.lab.sweep._grid import Cell, Grid, cells_of
from fairmeter.lab.sweep._job import Job, Reply, perform
from fairmeter.lab.sweep._records import Outcome, Record, cell_record, mean_records

CELLS_FOLDER = "cells"
_NEXT_SCALE = 2.51  # at most, over the round one below it. A stored scale that is higher still would overload


class Sweep:
    """A grid, and the folder that holds its results. Bad input raises `InputError` before anything runs.

        sweep = Sweep(Grid(["ba,12"], ["maxmin", "tokens"], seeds=5, traffic=False), "results/ba")
        sweep.run()
        sweep.means()

    Valid results that the folder already holds for the very same cells are taken over, unless `resume` is false.
    """

    def __init__(self, grid: Grid, folder: str | os.PathLike[str], *, resume: bool = True) -> None:
        self._grid, self._folder, self._resume = grid, Path(folder, CELLS_FOLDER), resume
        self._cells = self._at_stored_scale(cells_of(grid)) if resume else cells_of(grid)
        self._from_before_queues = resume and self._holds_cells_from_before_queues()
        self._outcomes = {cell.key: Outcome() for cell in self._cells}
        for key in self._outcomes if resume else ():
            with suppress(InputError):  # missing or damaged, so it is run again
                self._outcomes[key] = Outcome.of(Result.load(self._path(key)))

    def run(
        self,
        scheduler: str | None = None,
        *,
        per_machine: int = 1,
        finished: Callable[[Record], None] = lambda _: None,
        warn: Callable[[str], None] = lambda _: None,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        """Run each cell that has no valid result: here, or on the workers of a Dask scheduler.

        A machine runs at most `per_machine` experiments at once. `finished` gets each cell's record once its
        result is stored. A cell that fails raises nothing; its record says why.
        `say` is told which kernel `auto` takes on this machine.
        """
        if per_machine < 1:
            raise InputError(f"per_machine: must be at least 1, not {per_machine}")
        wanted: dict[str, list[Cell]] = defaultdict(list)
        # Seed by seed, so that a sweep cut short has covered all points alike, and drift favours none of them.
        for cell in sorted(self._cells, key=lambda cell: (cell.repeat, cell.seed)):
            if self._outcomes[cell.key].status != "valid":
                wanted[cell.key].append(cell)
        if not wanted:
            return
        check_writable(self._folder / RESULT_FILE, overwrite=True)
        jobs = {key: cells[0].job for key, cells in wanted.items()}
        with closing(self._replies(jobs, scheduler, per_machine, warn, say)) as replies:
            for key, reply in replies:
                if not self._resume:  # only now is it sure that cells can be run at all
                    self._forget()
                self._store(key, reply)
                for cell in wanted[key]:
                    finished(cell_record(cell, self._outcomes[key]))

    def cells(self) -> list[Record]:
        """A record for each cell: the rows of `cells.csv`."""
        return [cell_record(cell, self._outcomes[cell.key]) for cell in self._cells]

    def means(self) -> list[Record]:
        """A record for each scenario, policy, set of options and figure: the rows of `summary.csv`."""
        return list(mean_records(self._cells, self._outcomes))

    def notes(self) -> list[str]:
        """What was assumed in reading the scenarios, and what else a reader of the means so far should know."""
        valid = [outcome for outcome in self._outcomes.values() if outcome.status == "valid"]
        notes = [
            f"the cells differ in their {what}; each one's {RESULT_FILE} has the details"
            for key, what in (
                ("guest", "kernel"),
                ("datapath", "datapath"),
                ("cpu", "processor"),
                ("versions", "software versions"),
            )
            if len({str(outcome.environment.get(key) or None) for outcome in valid}) > 1
        ]
        if self._from_before_queues:
            notes.append(
                "the folder holds this sweep as it ran with meters alone and paced TCP, which were once the defaults; "
                "those cells stay, unused. To go on with them, add --enforce meter --tcp paced"
            )
        scenarios = [cell.job.scenario for cell in self._cells]
        if self._grid.traffic and any(event.policy for scenario in scenarios for event in scenario.events):
            notes.append("an event changes the policy, and the figures are those of the last phase")
        notes += [text for scenario in scenarios for text in scenario.warnings]
        return list(dict.fromkeys([*notes, *(text for outcome in valid for text in outcome.notes)]))

    def _at_stored_scale(self, fresh: list[Cell]) -> list[Cell]:
        """The cells at the scale of those that the folder holds. What fits may have been judged otherwise since."""
        grid, scales = self._grid, set()
        if not (settings := fresh[0].job.settings) or grid.settings.scale or self._holds_any(fresh):
            return fresh
        for path in self._folder.glob(f"*/{RESULT_FILE}"):
            with suppress(InputError):
                if (result := Result.load(path)).valid and result.scale <= _NEXT_SCALE * (settings.scale or 1):
                    scales.add(result.scale)
        tries = (cells_of(replace(grid, settings=replace(grid.settings, scale=scale))) for scale in sorted(scales))
        return next(filter(self._holds_any, tries), fresh)

    def _holds_cells_from_before_queues(self) -> bool:
        grid = self._grid
        if not grid.traffic or (grid.settings.enforce, grid.settings.tcp) != ("queue", "free"):
            return False
        if self._holds_any(self._cells) or not any(self._folder.glob(f"*/{RESULT_FILE}")):
            return False
        return self._holds_any(cells_of(replace(grid, settings=replace(grid.settings, enforce="meter", tcp="paced"))))

    def _holds_any(self, cells: Sequence[Cell]) -> bool:
        return any(self._path(cell.key).exists() for cell in cells)

    def _path(self, key: str) -> Path:
        return self._folder / key / RESULT_FILE

    def _forget(self) -> None:
        """Delete the old results, so that resuming this sweep cannot mix them with the new ones."""
        for key in self._outcomes:
            try:
                self._path(key).unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"cannot replace {self._path(key)}: {error.strerror}") from error
        self._resume = True

    def _store(self, key: str, reply: Reply) -> None:
        if reply.result is None:
            self._outcomes[key] = Outcome("failed", (str(reply.error),))
        else:
            write_file(self._path(key), reply.result)
            self._outcomes[key] = Outcome.of(Result.model_validate_json(reply.result))

    def _replies(
        self,
        jobs: Mapping[str, Job],
        scheduler: str | None,
        per_machine: int,
        warn: Callable[[str], None],
        say: Callable[[str], None],
    ) -> Generator[tuple[str, Reply], None, None]:
        if scheduler is not None:
            if not find_spec("distributed"):
                raise PrerequisiteError("a scheduler needs Dask; in fairmeter's folder, run: pip install '.[dask]'")
            from fairmeter.lab.sweep._cluster import replies

            yield from replies(scheduler, jobs, per_machine, warn)
            return
        try:
            runs = [(job.kernel, needs_of(job.scenario, job.settings)) for job in jobs.values() if job.settings]
            kernels = [choose_kernel(*run) for run in dict.fromkeys((kernel, tuple(needs)) for kernel, needs in runs)]
        except PrerequisiteError as error:
            raise PrerequisiteError(f"{error}\nTo sweep the allocations alone, add --no-traffic.") from error
        for reason in dict.fromkeys(kernel.reason for kernel in kernels if kernel.reason):
            say(reason)

        @cache  # says it once
        def check(waiting: bool) -> None:
            if waiting:
                warn("another sweep is running an experiment on this machine, so the two take turns")

        for key, job in jobs.items():
            yield key, perform(job, per_machine, check)
