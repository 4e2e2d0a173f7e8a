"""How long the command takes to start: `--help` beside a bare Python, `allocate` beside importing its libraries.

Times are the CPU times of whole processes, the median of alternating turns. A first, untimed turn fills a bytecode
cache, as installing does. Every process is given one BLAS thread, since idle ones spin and would pad both sides.

Usage: python benchmarks/startup.py
"""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

FAIRMETER = str(Path(sys.executable).with_name("fairmeter"))
SMALL = str(Path(__file__).parent.parent / "examples" / "three-users.yaml")
REPEATS = 15
CASES = (  # our arguments, those of the baseline's Python, and the target
    (["--help"], ["-c", "pass"], 5),
    (["allocate", SMALL], ["-c", "import numpy, scipy.sparse"], 1.5),
)


def cpu_time(command: list[str], environment: dict[str, str]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measure(arguments: list[str], baseline: list[str], target: float, environment: dict[str, str]) -> bool:
    commands = [FAIRMETER, *arguments], [sys.executable, *baseline]
    _, *turns = ([cpu_time(command, environment) for command in commands] for _ in range(1 + REPEATS))
    ours, theirs = map(median, zip(*turns, strict=True))
    print(
        f"fairmeter {arguments[0]}: {1000 * ours:.0f} ms; python -c {baseline[-1]!r}: {1000 * theirs:.0f} ms; "
        f"{ours / theirs:.2f} times the baseline (target: at most {target})"
    )
    return ours / theirs <= target


def report() -> bool:
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
        met = [measure(*case, os.environ | settings) for case in CASES]
    return all(met)


if __name__ == "__main__":
    raise SystemExit(not report())
