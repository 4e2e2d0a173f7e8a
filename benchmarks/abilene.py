"""Enforcement error and overhead of whole runs on Abilene's 132 flows. Needs root.

Usage: python benchmarks/abilene.py [POLICY]...
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fairmeter import Result

SCENARIO = Path(__file__).parent.parent / "examples" / "abilene.yaml"
DURATION = 10


def measure(policy: str) -> None:
    """Run the command under a policy, and print the flows' errors and the time that it took."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["run", str(SCENARIO), "--policy", policy, "--duration", str(DURATION), "--out", folder]
        arguments += ["--overdrive", "1.5"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "fairmeter.cli", *arguments], stdout=subprocess.DEVNULL)
        took = time.perf_counter() - start
        result = Result.load(folder)
    errors = np.abs([flow.error for flow in result.flows if flow.error is not None])
    print(
        f"{policy}: valid {result.valid}; of {len(result.flows)} flows {np.sum(errors <= 0.01)} within 1% and "
        f"{np.sum(errors <= 0.02)} within 2%, the worst {errors.max():.2%}; the command took "
        f"{took / DURATION:.2f} times its traffic time; CPUs {result.environment['cpu_busy']:.0%} busy"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["maxmin"]:
        measure(name)
