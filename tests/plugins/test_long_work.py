"""Long work reports its progress, and stops at Ctrl-C."""

import logging
import signal

import highspy
import numpy as np
import pytest
from support import wait_for

from fairmeter.cli._progress_log import showing_progress
from fairmeter.plugins import _progress
from fairmeter.plugins._highs import STALLED, run_solver, simplex_solver


def hard_program(rows=3000, columns=6000, entries=20):
    """Return a solver with a program that takes it long. Each column has so many `entries`."""
    rng = np.random.default_rng(0)
    solver = simplex_solver()
    solver.addRows(rows, np.full(rows, -np.inf), np.ones(rows), 0, [], [], [])
    indices = np.concatenate([rng.choice(rows, entries, replace=False) for _ in range(columns)])
    bounds = np.zeros(columns), np.full(columns, 9.0)
    starts = np.arange(columns) * entries
    solver.addCols(columns, -np.ones(columns), *bounds, len(indices), starts, indices, rng.random(len(indices)))
    return solver


@pytest.mark.parametrize("entries", [10, 20])
def test_ctrl_c_stops_highs(entries):
    class Interrupting:
        def update(self):
            signal.raise_signal(signal.SIGINT)

    solver = hard_program(entries=entries)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_solver(solver, Interrupting())
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    wait_for(lambda: solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt)


def test_an_iteration_that_times_out_is_not_waited_for():
    solver = hard_program()
    assert run_solver(solver, iteration_timeout=-1) == STALLED
    wait_for(lambda: solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt)


def test_quick_work_says_nothing_and_slow_work_little(monkeypatch, capsys):
    clock = iter([0, 1.9, 2, 2.1, 4, 100, 109, 110])
    with monkeypatch.context() as patch, showing_progress():
        patch.setattr(_progress, "time", type("Time", (), {"monotonic": lambda: next(clock)}))
        patch.setattr(logging.getLogger(), "handlers", [])
        progress = _progress.ProgressLogger("slow")
        for state in ("a", "b", "c", None, "d", "e", "f"):
            progress.update(state)
    assert capsys.readouterr() == ("", "slow, 2 s: b\nslow, 4 s: c\nslow, 100 s: d\nslow, 110 s: f\n")
