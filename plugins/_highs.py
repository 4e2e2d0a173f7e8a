"""HiGHS, set up the same way for every policy that solves linear programs."""

from concurrent.futures import ThreadPoolExecutor, wait

import highspy

from fairmeter.plugins._pulse import Pulse

TOLERANCE = 1e-9  # HiGHS's, which is absolute
ZOOM = 2.0**16  # between the passes of iterative refinement; a power of two, so that scaling rounds nothing
_QUICK = 20_000  # entries of a matrix; a program with fewer is solved before anyone would interrupt it
_GLANCE = 0.2  # seconds


def simplex() -> highspy.Highs:
    """A silent solver for the serial simplex method, which always takes the same steps and keeps its basis."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", "simplex")
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
    return solver


def failure(solver: highspy.Highs, pulse: Pulse | None = None) -> str | None:
    """Run the solver. If it finds no optimum, say what it found instead."""
    if solver.getNumNz() < _QUICK:
        solver.run()
    else:
        _run_aside(solver, pulse)
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return None
    return f"HiGHS found no optimum: {solver.modelStatusToString(status)}"


def _run_aside(solver: highspy.Highs, pulse: Pulse | None) -> None:
    """Run in another thread, so that this one takes Ctrl-C. Raised within a callback, HiGHS would swallow it."""
    abandoned = False

    def stop_if_abandoned(event: highspy.HighsCallbackEvent) -> None:
        if abandoned:
            event.interrupt()

    solver.cbSimplexInterrupt.subscribe(stop_if_abandoned)
    with ThreadPoolExecutor(1) as threads:
        try:
            run = threads.submit(solver.run)
            while not wait([run], _GLANCE).done:
                if pulse:
                    pulse.beat()
        finally:
            abandoned = True
    solver.cbSimplexInterrupt.unsubscribe(stop_if_abandoned)
    run.result()
