"""Whether random scenarios are valid in virtual time, and agree with tcpdump's count of their packets.

Usage: python benchmarks/random_scenarios.py [FIRST [LAST]] [--jobs N] [--out FOLDER]

It runs the seeds from FIRST to LAST: by default 0 to 99, or FIRST alone. Under a seed's row stand its problems, and the
figures that differ from the count. With --out, each seed's result and recording are kept, in a folder of its number.
"""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from fairmeter import FairmeterError

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from count_agreement import compare
from random_runs import run_seed

SEEDS = range(100)


def check(seed: int, out: Path | None) -> bool:
    """Run a seed, print its row, and return whether it is valid and agrees."""
    try:
        scenario, result, packets, recording = run_seed(seed)
    except FairmeterError as error:
        print(f"{seed:4}  did not run: {error}", flush=True)
        return False
    if out:
        result.save(out / str(seed), overwrite=True)
        recording.save(out / str(seed), overwrite=True)
    figures = compare(scenario, result, packets)
    differing = [figure for figure in figures if not figure.agrees]
    row = (
        f"{seed:4}  {scenario.policy:18}{result.settings['enforce']:7}{len(scenario.flows):6}{len(result.events):7}"
        f"{sum(map(len, packets.values())):8}{len(figures):8}  {'yes' if result.valid else 'NO':7}"
        f"{'NO' if differing else 'yes'}"
    )
    print(row, *result.problems, *differing, sep="\n      ", flush=True)
    return result.valid and not differing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int, nargs="?")
    parser.add_argument("last", type=int, nargs="?")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--out", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    seeds = SEEDS if arguments.first is None else range(arguments.first, (arguments.last or arguments.first) + 1)
    print(f"seed  {'policy':18}enforce flows events packets figures  valid  agrees", flush=True)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        outcomes = list(pool.map(partial(check, out=arguments.out), seeds))
    print(f"{sum(outcomes)} of {len(outcomes)} are valid and agree")
    raise SystemExit(not all(outcomes))
