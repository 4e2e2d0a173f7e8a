"""HiGHS, set up the same way for every policy that solves linear programs."""

from __future__ import annotations

import math
import threading
import time

import highspy
import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._pulse import Pulse

TOLERANCE = 1e-9  # HiGHS's, which is absolute
ZOOM = 2.0**16  # between the passes of iterative refinement; a power of two, so that scaling rounds nothing
STALLED = "HiGHS stalled"
# With fewer entries, so many steps take well under a second. Most runs need no more, and a thread would slow them.
_MODEST, _STEPS = 100_000, 1000
_GLANCE, _GRACE = 0.2, 1.0  # seconds: between two looks at a run, and for one that is abandoned to stop


def simplex() -> highspy.Highs:
    """A silent solver for the serial simplex method, which always takes the same steps and keeps its basis."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", "simplex")
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
    return solver


def bound_rows(solver: highspy.Highs, rows: Ints, lower: Floats, upper: Floats) -> None:
    """Change these rows' bounds, and keep the basis."""
    solver.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)  # type: ignore[attr-defined]


def failure(solver: highspy.Highs, pulse: Pulse | None = None, patience: float = math.inf) -> str | None:
    """Run the solver. If it finds no optimum, say what it found instead.

    If one step takes more than `patience` seconds of processor time, the answer is `STALLED`: use that solver no more.
    """
    is_done = patience == math.inf and solver.getNumNz() < _MODEST and _ends_soon(solver)
    if not is_done and not _Run(solver, patience).ends(pulse):
        return STALLED
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return None
    return f"HiGHS found no optimum: {solver.modelStatusToString(status)}"


def _ends_soon(solver: highspy.Highs) -> bool:
    """Take the first steps in this thread. Returns whether they were all that it needed, or was allowed."""
    allowed = int(solver.getOptionValue("simplex_iteration_limit")[1])
    solver.setOptionValue("simplex_iteration_limit", min(allowed, _STEPS))
    solver.run()
    solver.setOptionValue("simplex_iteration_limit", allowed)
    return allowed <= _STEPS or solver.getModelStatus() != highspy.HighsModelStatus.kIterationLimit


class _Run(threading.Thread):
    """A run in another thread, so that this one takes Ctrl-C. Raised within a callback, HiGHS would swallow it.

    HiGHS can be stopped only between steps, and on a nearly singular basis one step can take minutes. So nobody waits
    for long, not even Python on its way out.
    """

    def __init__(self, solver: highspy.Highs, patience: float) -> None:
        super().__init__(daemon=True)
        self._solver, self._patience, self._done = solver, patience, threading.Event()
        self._abandoned, self._last_step = False, math.inf

    def run(self) -> None:
        self._solver.cbSimplexInterrupt.subscribe(self._between_steps)
        try:
            self._solver.run()
        finally:
            self._solver.cbSimplexInterrupt.unsubscribe(self._between_steps)
            self._done.set()

    def _between_steps(self, event: highspy.HighsCallbackEvent) -> None:
        self._last_step = time.process_time()
        if self._abandoned:
            event.interrupt()

    def ends(self, pulse: Pulse | None) -> bool:
        """Start, and wait for the end. False if a step outlasts the patience."""
        try:
            self.start()
            while not self._done.wait(_GLANCE):
                if time.process_time() - self._last_step > self._patience:
                    return False
                if pulse:
                    pulse.beat()
            return True
        finally:
            self._abandoned = True
            self._done.wait(_GRACE)
