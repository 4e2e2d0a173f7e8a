"""How long each command takes to end after Ctrl-C: in HiGHS, in a third party's solver, and with traffic. Needs root.

Usage: python benchmarks/stopping.py
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

TARGET = 2.0  # seconds
SCENARIO = str(Path(__file__).parent.parent / "examples" / "five-to-one.yaml")
POLICY = """
import sys
import numpy as np
from scipy.optimize import LinearConstraint, milp
from fairmeter import Allocator

class Hard(Allocator):
    def allocate(self, problem):
        rows = np.random.default_rng(0).integers(100, size=(6, 50))
        halves = rows.sum(axis=1) // 2
        print("solving", file=sys.stderr, flush=True)
        milp(np.zeros(50), constraints=LinearConstraint(rows, halves, halves), integrality=1, bounds=(0, 1))

class Locked(Allocator):
    def allocate(self, problem):
        print("solving", file=sys.stderr, flush=True)
        sum(range(10**15))
"""
# Each command, and what it says shortly before it is interrupted.
CASES = {
    "allocate, in HiGHS": ("solving", "allocate", SCENARIO, "--policy", "hard.py:Hard"),
    "allocate, in code that keeps Python's lock": ("solving", "allocate", SCENARIO, "--policy", "hard.py:Locked"),
    "sweep, in HiGHS": ("solving", "sweep", SCENARIO, "--no-traffic", "--policy", "hard.py:Hard"),
    "run, while it builds": ("building", "run", SCENARIO),
    "run, with traffic": ("2 of 30 s", "run", SCENARIO, "--duration", "30"),
    "compare, with traffic": ("2 of 30 s", "compare", SCENARIO, "--duration", "30"),
}


def seconds_to_stop(cue: str, *arguments: str) -> float:
    with TemporaryDirectory() as folder:
        Path(folder, "hard.py").write_text(POLICY)
        with subprocess.Popen(
            [sys.executable, "-m", "fairmeter.cli", *arguments],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            assert any(cue in line for line in process.stderr), "it ended by itself"
            time.sleep(0.3)
            start = time.monotonic()
            os.killpg(process.pid, signal.SIGINT)
            said = process.communicate(timeout=60)[1]
            assert "interrupted" in said and "Traceback" not in said, said
            return time.monotonic() - start


def report() -> bool:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on its deafness
    times = []
    for name, case in CASES.items():
        times.append(seconds_to_stop(*case))
        print(f"{name}: {times[-1]:.2f} s (target: at most {TARGET:g})")
    return max(times) <= TARGET


if __name__ == "__main__":
    raise SystemExit(not report())
