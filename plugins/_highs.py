"""Sets up and runs HiGHS the same way for every policy that solves linear programs."""

from __future__ import annotations

import math
import threading
import time

import highspy
import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._progress import ProgressLogger

TOLERANCE = 1e-9  # HiGHS's, which is absolute
REFINEMENT_FACTOR = 2.0**16  # between the units of two passes of iterative refinement; a power of two rounds nothing
STALLED = "HiGHS stalled"

# This many iterations on a matrix with this many entries take well under a second, and so need no thread.
_MAX_INLINE_ITERATIONS = 1000
_MAX_INLINE_ENTRIES = 100_000

_POLL_INTERVAL = 0.2  # seconds
_STOP_TIMEOUT = 1.0  # seconds to wait for a run that has been interrupted


def simplex_solver() -> highspy.Highs:
    """Return a silent solver for the serial simplex method, which always takes the same steps and keeps its basis."""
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


def run_solver(
    solver: highspy.Highs, progress: ProgressLogger | None = None, iteration_timeout: float = math.inf
) -> str | None:
    """Run the solver. Return None if it finds an optimum, and otherwise a message that says why not.

    If one iteration takes more than `iteration_timeout` seconds of CPU time, the message is `STALLED`. That solver may
    still be running, and must not be used again.
    """
    finished = False
    if iteration_timeout == math.inf and solver.getNumNz() < _MAX_INLINE_ENTRIES:
        finished = _run_inline(solver)
    if not finished:
        finished = _SolverThread(solver, iteration_timeout).start_and_wait(progress)
    if not finished:
        return STALLED
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return None
    return f"HiGHS found no optimum: {solver.modelStatusToString(status)}"


def _run_inline(solver: highspy.Highs) -> bool:
    """Run the first iterations in this thread. Return whether they were all that it needed, or was allowed."""
    allowed = int(solver.getOptionValue("simplex_iteration_limit")[1])
    solver.setOptionValue("simplex_iteration_limit", min(allowed, _MAX_INLINE_ITERATIONS))
    solver.run()
    solver.setOptionValue("simplex_iteration_limit", allowed)
    return allowed <= _MAX_INLINE_ITERATIONS or solver.getModelStatus() != highspy.HighsModelStatus.kIterationLimit


class _SolverThread(threading.Thread):
    """Runs HiGHS, so that the calling thread can take Ctrl-C. Raised within a callback, HiGHS would swallow it.

    HiGHS can be stopped only between iterations, and on a nearly singular basis one can take minutes. So the thread is
    a daemon, and is never waited for without a timeout.
    """

    def __init__(self, solver: highspy.Highs, iteration_timeout: float) -> None:
        super().__init__(daemon=True)
        self._solver = solver
        self._iteration_timeout = iteration_timeout
        self._done = threading.Event()
        self._cancelled = False
        self._last_iteration = math.inf  # in CPU time

    def run(self) -> None:
        self._solver.cbSimplexInterrupt.subscribe(self._on_iteration)
        try:
            self._solver.run()
        finally:
            self._solver.cbSimplexInterrupt.unsubscribe(self._on_iteration)
            self._done.set()

    def _on_iteration(self, event: highspy.HighsCallbackEvent) -> None:
        self._last_iteration = time.process_time()
        if self._cancelled:
            event.interrupt()

    def start_and_wait(self, progress: ProgressLogger | None) -> bool:
        """Run the solver to its end. Return False if an iteration timed out."""
        try:
            self.start()
            while not self._done.wait(_POLL_INTERVAL):
                if time.process_time() - self._last_iteration > self._iteration_timeout:
                    return False
                if progress:
                    progress.update()
            return True
        finally:
            self._cancelled = True
            self._done.wait(_STOP_TIMEOUT)
