"""Grids of experiments, run here or on a Dask cluster, and summed up with confidence intervals.

`_grid` expands a `Grid` into *cells*, with `_scenarios` making the scenario for each value of an axis, file and seed. A
cell holds a self-contained *job* (`_job`), and a *key*: a digest of all that decides its result. `_sweep` stores each
result in a folder named by its key, so resuming is no more than running the keys that have no valid result. Jobs run in
this process, or on the workers of a scheduler (`_cluster`). `_records` turns the results into the rows of `cells.csv`
and `summary.csv`, with one mean for each *point*: a scenario, a value of each axis, a policy and its options.
"""

from fairmeter.lab.sweep._grid import Grid
from fairmeter.lab.sweep._sweep import Sweep

__all__ = ["Grid", "Sweep"]
