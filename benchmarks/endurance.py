"""Hard use: runs in a row, and one long run with constant churn. Nothing may fail, grow or stay behind. Needs root.

Usage: python benchmarks/endurance.py [runs|churn] [--runs 20] [--seconds 600]
"""

from __future__ import annotations

import argparse
import os
import random
import time
from contextlib import suppress
from pathlib import Path

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings, run

RING = Network([Link(f"n{number}", f"n{(number + 1) % 6}", 3) for number in range(6)])
FLOWS = [Flow(f"f{number}", f"n{number % 6}", f"n{(number + 2 + number // 6) % 6}") for number in range(10)]


def descendants(pid: int) -> list[int]:
    children = [int(c) for task in Path(f"/proc/{pid}/task").glob("*/children") for c in task.read_text().split()]
    return [*children, *(below for child in children for below in descendants(child))]


def footprint(pid: int) -> tuple[int, int]:
    """Return a process's resident KiB and open descriptors."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") // 1024, len(os.listdir(f"/proc/{pid}/fd"))


def in_a_row(runs: int) -> bool:
    """Tell whether so many runs in a row are all valid, and leave no process, interface or descriptor behind."""
    interfaces = os.listdir("/sys/class/net")
    footprints = []
    valid = 0
    for _ in range(runs):
        valid += run(Scenario(RING, FLOWS), Settings(duration=3)).valid
        footprints.append(footprint(os.getpid()))
    left = len(descendants(os.getpid())) + len(set(os.listdir("/sys/class/net")) - set(interfaces))
    print(f"{valid} of {runs} runs valid; (KiB, descriptors) {footprints[0]} then {footprints[-1]}; {left} left behind")
    return valid == runs and not left and footprints[0][1] == footprints[-1][1]


def inventory(experiment: Experiment) -> dict[str, tuple[int, int]]:
    """Return the footprint of each long-lived process, and the rules and meters, once unused paths have gone."""
    time.sleep(3)
    found = {}
    for pid in descendants(os.getpid()):
        with suppress(OSError):
            words = Path(f"/proc/{pid}/cmdline").read_text()
            for title, mark in (("controller", "controller._"), ("lab", "lab._runner"), ("switch", "ovs-vswitchd")):
                if mark in words and not words.startswith("unshare"):
                    found[title] = footprint(pid)
    ask = "ovs-ofctl", "-O", "OpenFlow13"
    dumps = [
        experiment.execute(None, *ask, what, f"s{n}") for n in range(1, 7) for what in ("dump-flows", "dump-meters")
    ]
    return found | {"rules, meters": ("".join(dumps).count("cookie="), "".join(dumps).count("kbps"))}


def churn(seconds: float) -> bool:
    """Make random changes for so many seconds, and tell whether the run is valid and nothing has grown."""
    rng = random.Random(1)
    counts = []
    events = 0
    with Experiment(Scenario(RING, FLOWS), Settings(duration=seconds + 30)) as experiment:
        for share in (0.2, 0.6, 1.0):
            while experiment._call_runner("elapsed") < share * seconds:
                flow = rng.choice(FLOWS).name
                link = rng.choice(RING.links)
                do, undo = rng.choice(
                    [
                        (("stop_flow", flow), ("start_flow", flow)),
                        (("set_demand", flow, rng.uniform(0.1, 1)), ("set_demand", flow, None)),
                        (("link_down", link.src, link.dst), ("link_up", link.src, link.dst)),
                        (("set_capacity", link.src, link.dst, 2), ("set_capacity", link.src, link.dst, 3)),
                        (("set_policy", rng.choice(["tokens", "gma"])), ("set_policy", "maxmin")),
                    ]
                )
                for method, *arguments in (do, undo):
                    getattr(experiment, method)(*arguments)
                    time.sleep(0.25)
                    events += 1
            counts.append(inventory(experiment))
            print(f"after {events} events: {counts[-1]}", flush=True)
        result = experiment.stop()
    worst = max(abs(flow.error) for flow in result.flows)
    print(f"valid {result.valid} {result.problems}; the worst error at the end is {worst:.2%}")
    first, last = counts[0], counts[-1]
    same_descriptors = all(last[name][1] <= first[name][1] + 2 for name in ("controller", "lab", "switch"))
    # The lab itself grows, since it holds the series.
    same_memory = all(last[name][0] <= 1.05 * first[name][0] for name in ("controller", "switch"))
    return result.valid and same_descriptors and same_memory and first["rules, meters"] == last["rules, meters"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["runs", "churn"])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=600)
    given = parser.parse_args()
    passed = []
    if given.part != "churn":
        passed.append(in_a_row(given.runs))
    if given.part != "runs":
        passed.append(churn(given.seconds))
    raise SystemExit(not all(passed))
