"""Long work says how it goes, and stops at Ctrl-C."""

import logging
import signal
import threading

import highspy
import numpy as np
import pytest

from fairmeter.cli._pulse import showing_progress
from fairmeter.plugins import _pulse
from fairmeter.plugins._highs import failure, simplex


def hard_program(rows=3000, columns=6000, each=15):
    rng, solver = np.random.default_rng(0), simplex()
    solver.addRows(rows, np.full(rows, -np.inf), np.ones(rows), 0, [], [], [])
    places = np.concatenate([rng.choice(rows, each, replace=False) for _ in range(columns)])
    bounds, starts = (np.zeros(columns), np.full(columns, 9.0)), np.arange(columns) * each
    solver.addCols(columns, -np.ones(columns), *bounds, len(places), starts, places, rng.random(len(places)))
    return solver


def test_ctrl_c_stops_highs():
    class Impatient:
        def beat(self):
            signal.raise_signal(signal.SIGINT)

    solver, threads = hard_program(), threading.active_count()
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            failure(solver, Impatient())
    finally:
        signal.signal(signal.SIGINT, usual)
    assert solver.getModelStatus() == highspy.HighsModelStatus.kInterrupt
    assert threading.active_count() == threads


def test_quick_work_says_nothing_and_slow_work_little(monkeypatch, capsys):
    clock = iter([0, 1.9, 2, 2.1, 4, 100, 109, 110])
    with monkeypatch.context() as patch, showing_progress():
        patch.setattr(_pulse, "time", type("Time", (), {"monotonic": lambda: next(clock)}))
        patch.setattr(logging.getLogger(), "handlers", [])
        pulse = _pulse.Pulse("slow")
        for state in ("a", "b", "c", None, "d", "e", "f"):
            pulse.beat(state)
    assert capsys.readouterr() == ("", "slow, 2 s: b\nslow, 4 s: c\nslow, 100 s: d\nslow, 110 s: f\n")
