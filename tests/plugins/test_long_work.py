"""Long work says how it goes, and stops at Ctrl-C."""

import logging
import signal

import highspy
import numpy as np
import pytest
from support import wait_for

from fairmeter.cli._pulse import showing_progress
from fairmeter.plugins import _pulse
from fairmeter.plugins._highs import STALLED, failure, simplex


def hard_program(rows=3000, columns=6000, each=20):
    rng, solver = np.random.default_rng(0), simplex()
    solver.addRows(rows, np.full(rows, -np.inf), np.ones(rows), 0, [], [], [])
    places = np.concatenate([rng.choice(rows, each, replace=False) for _ in range(columns)])
    bounds, starts = (np.zeros(columns), np.full(columns, 9.0)), np.arange(columns) * each
    solver.addCols(columns, -np.ones(columns), *bounds, len(places), starts, places, rng.random(len(places)))
    return solver


@pytest.mark.parametrize("each", [10, 20])
def test_ctrl_c_stops_highs(each):
    class Impatient:
        def beat(self):
            signal.raise_signal(signal.SIGINT)

    solver = hard_program(each=each)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            failure(solver, Impatient())
    finally:
        signal.signal(signal.SIGINT, usual)
    wait_for(lambda: solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt)


def test_a_step_that_takes_too_long_is_not_waited_for():
    solver = hard_program()
    assert failure(solver, iteration_timeout=-1) == STALLED
    wait_for(lambda: solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt)


def test_quick_work_says_nothing_and_slow_work_little(monkeypatch, capsys):
    clock = iter([0, 1.9, 2, 2.1, 4, 100, 109, 110])
    with monkeypatch.context() as patch, showing_progress():
        patch.setattr(_pulse, "time", type("Time", (), {"monotonic": lambda: next(clock)}))
        patch.setattr(logging.getLogger(), "handlers", [])
        pulse = _pulse.Pulse("slow")
        for state in ("a", "b", "c", None, "d", "e", "f"):
            pulse.beat(state)
    assert capsys.readouterr() == ("", "slow, 2 s: b\nslow, 4 s: c\nslow, 100 s: d\nslow, 110 s: f\n")
