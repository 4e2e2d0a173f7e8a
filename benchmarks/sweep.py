"""Times an allocation-only sweep on two Dask workers, against the same sweep without a scheduler and on one worker.

The scheduler and the workers are on loopback, and already running. Each time covers the whole sweep, from loading
the scenarios to the stored results. Exits with 1 if the figures differ, or two workers are not 1.5 times as fast as
no scheduler on the heavy cells.
"""

import os
import sys
import tempfile
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # as Dask sets them for its workers

from distributed import LocalCluster

from fairmeter.lab.sweep import Grid, Sweep

REPEATS = 2
MIN_SPEEDUP = 1.5
GRIDS = {
    "heavy": Grid(["ba,20"], ["maxmin-multipath"], seeds=16, traffic=False),
    "light": Grid(["ba,12"], ["maxmin"], seeds=40, traffic=False),
}


def cluster_of(workers):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **loopback)


def timed(grid, scheduler):
    """Run a sweep in a new folder, and return its seconds and its means."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        sweep = Sweep(grid, folder)
        sweep.run(scheduler)
        seconds = time.perf_counter() - start
    if any(cell["status"] != "valid" for cell in sweep.cells()):
        sys.exit("a cell failed")
    return seconds, sweep.means()


def main():
    best = {}
    means = {}
    with cluster_of(1) as one, cluster_of(2) as two:
        places = {"no scheduler": None, "one worker": one.scheduler_address, "two workers": two.scheduler_address}
        for scheduler in places.values():  # so that the imports are done
            timed(Grid(["ba,5"], ["maxmin-multipath", "maxmin"], seeds=2, traffic=False), scheduler)
        for _ in range(REPEATS):
            for name, grid in GRIDS.items():
                for place, scheduler in places.items():
                    seconds, found = timed(grid, scheduler)
                    best[name, place] = min(seconds, best.get((name, place), seconds))
                    if means.setdefault(name, found) != found:
                        sys.exit(f"{name}, {place}: the figures differ")
    for (name, place), seconds in best.items():
        speed = best[name, "no scheduler"] / seconds
        print(f"{GRIDS[name].seeds} {name} cells, {place:<13}{seconds:6.2f} s {speed:5.2f} times as fast")
    return int(best["heavy", "no scheduler"] / best["heavy", "two workers"] < MIN_SPEEDUP)


if __name__ == "__main__":
    sys.exit(main())
