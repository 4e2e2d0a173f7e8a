"""Grids of experiments, run here or on a Dask cluster, and summed up with confidence intervals."""

from fairmeter.lab.sweep._grid import Grid
from fairmeter.lab.sweep._sweep import CELLS_FOLDER, Sweep

__all__ = ["Grid", "Sweep"]
