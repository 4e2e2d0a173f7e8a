"""Time a year of five-minute matrices: reading it, and playing it under `maxmin` without traffic.

    python benchmarks/series.py sndlib/abilene [STEPS]

The demands are random, with a daily cycle, and a tenth of them are zero. At the peak some links are overloaded. The
baseline makes each step's flows and calls `fairmeter.allocate`, on a sample of the steps. Times are CPU times.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fairmeter import allocate
from fairmeter._planned import planned_result
from fairmeter._summary import summarize
from fairmeter.topos import scenario_from_dict

YEAR = 105_120
STEPS_IN_A_DAY = 288
SAMPLE = 288


def write_series(path: Path, nodes: int, steps: int) -> None:
    rng = np.random.default_rng(0)
    series = np.lib.format.open_memmap(path, "w+", np.float64, (steps, nodes, nodes))
    for step in range(steps):
        mean = 8000 / nodes**2 * (1.5 + np.sin(2 * np.pi * step / STEPS_IN_A_DAY))
        series[step] = rng.exponential(mean, (nodes, nodes)) * (rng.random((nodes, nodes)) > 0.1)
    series.flush()


def main(source: str, steps: int) -> None:
    topology = {"source": source, "capacity": 1000}
    network = scenario_from_dict({"topology": topology}).network
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "year.npy")
        write_series(path, len(network.switches), steps)
        began = time.process_time()
        scenario = scenario_from_dict({"topology": topology, "flows": f"{path},step=5min"})
        loaded = time.process_time()
        result = planned_result(scenario)
        played = time.process_time()
        megabytes = result.save(folder).stat().st_size / 1e6

    assert scenario.series
    sample = scenario.series.demands[:SAMPLE].tolist()
    baseline_began = time.process_time()
    for row in sample:
        allocate(network, [(flow.src, flow.dst, rate) for flow, rate in zip(scenario.flows, row, strict=True) if rate])
    baseline = (time.process_time() - baseline_began) * steps / len(sample)
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{len(scenario.flows)} flows, {steps:,} steps, {summarize(result).satisfied:.1%} satisfied")
    playing = played - loaded
    print(f"read in {loaded - began:.1f} s; played in {playing:.0f} s, {playing / baseline:.2f} of the baseline")
    print(f"peak memory {peak_mib:,.0f} MiB; result.json {megabytes:.0f} MB")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else YEAR)
