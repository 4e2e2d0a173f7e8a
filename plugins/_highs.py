"""HiGHS, set up the same way for every policy that solves linear programs."""

import highspy

TOLERANCE = 1e-9  # HiGHS's, which is absolute
ZOOM = 2.0**16  # between the passes of iterative refinement; a power of two, so that scaling rounds nothing


def simplex() -> highspy.Highs:
    """A silent solver for the serial simplex method, which always takes the same steps and keeps its basis."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", "simplex")
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE)
    return solver


def failure(solver: highspy.Highs) -> str | None:
    """Run the solver. If it finds no optimum, say what it found instead."""
    solver.run()
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return None
    return f"HiGHS found no optimum: {solver.modelStatusToString(status)}"
