"""Grids of experiments, run here or on a Dask cluster, and summed up as means with confidence intervals."""

from fairmeter.lab.sweep._grid import Grid
from fairmeter.lab.sweep._sweep import CELLS_FOLDER as CELLS_FOLDER
from fairmeter.lab.sweep._sweep import Sweep

__all__ = ["Grid", "Sweep"]
