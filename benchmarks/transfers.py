"""Transfers: the fluid model's cost, how near runs come to it, and how many arrivals the controller follows.

- fluid: 10,000 transfers on Abilene, against the time that its allocations take. It needs no privileges.
- accuracy: transfers of a second or more, against their predictions. In a guest the link has 13 ms of delay.
- arrivals: transfers that arrive at some rates, and what they leave behind on the switches, hosts and processes.

Usage: python benchmarks/transfers.py [fluid] [accuracy] [arrivals] [--rates 50,100] [--count N] [--kernel guest]
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from fairmeter import Allocation, Scenario, predict_completions
from fairmeter.lab import Experiment
from fairmeter.topos import load_scenario, scenario_from_dict

EXAMPLE = Path(__file__).parent.parent / "examples" / "transfers.yaml"
MAX_OVERHEAD = 3  # the fluid model's time over that of its allocations
MAX_ERROR = 0.05  # of a completion time
# Counts of rules, meters, queues and sockets.
INVENTORY = """
for switch in $(ovs-vsctl list-br); do ovs-ofctl -O OpenFlow13 dump-flows $switch; done | grep -c cookie
for switch in $(ovs-vsctl list-br); do ovs-ofctl -O OpenFlow13 dump-meters $switch; done | grep -c meter=
tc qdisc show | wc -l
ls -l /proc/[0-9]*/fd 2>/dev/null | grep -c socket:
"""


def fluid() -> bool:
    workload = {"load": 0.7, "count": 10_000, "sizes": "pareto,mean=1MB"}
    scenario = scenario_from_dict({"topology": {"source": "sndlib/abilene", "capacity": 1000}, "workloads": [workload]})
    spent = []
    allocate = Scenario.allocate

    def timed(active: Scenario) -> Allocation:
        began = time.process_time()
        allocation = allocate(active)
        spent.append(time.process_time() - began)
        return allocation

    Scenario.allocate = timed
    began = time.process_time()
    ended = sum(seconds is not None for seconds in predict_completions(scenario).values())
    took = time.process_time() - began
    Scenario.allocate = allocate
    print(
        f"fluid: {ended:,} transfers ended in {took:.1f} s of CPU, {took / sum(spent):.2f} times the {len(spent):,} "
        f"allocations' {sum(spent):.1f} s (at most {MAX_OVERHEAD})"
    )
    return ended == len(scenario.flows) and took <= MAX_OVERHEAD * sum(spent)


def accuracy(kernel: str) -> bool:
    example = load_scenario(EXAMPLE)
    good = True
    links = [replace(link, delay=0.013 if kernel == "guest" else 0) for link in example.network.links]
    network = replace(example.network, links=links)
    for protocol, congestion in (("tcp", "cubic"), ("tcp", "bbr"), ("udp", None)):
        flows = [replace(flow, protocol=protocol, congestion=congestion) for flow in example.flows]
        with Experiment(replace(example, network=network, flows=flows), kernel=kernel, clock="real") as experiment:
            result = experiment.finish()
        errors = [flow.completion_s / flow.predicted_completion_s - 1 for flow in result.flows]
        figures = (
            f"{flow.predicted_completion_s:.2f} s {error:+.1%}"
            for flow, error in zip(result.flows, errors, strict=True)
        )
        print(f"accuracy, {congestion or protocol}: valid {result.valid}; {', '.join(figures)}", flush=True)
        good &= result.valid and max(map(abs, errors)) <= MAX_ERROR
    return good


def arrivals(rate: float, count: int, kernel: str) -> bool:
    """Run transfers that arrive at `rate` a second and offer 24 Mbit/s. An invalid run must have had a warning."""
    workload = {"arrivals": rate, "count": count, "start": 2.5, "sizes": f"exponential,mean={round(3e6 / rate)}"}
    scenario = scenario_from_dict({"topology": {"source": "ring,6,capacity=10"}, "workloads": [workload]})
    with Experiment(scenario, kernel=kernel, clock="real") as experiment:
        experiment.start()
        before = experiment.execute(None, "sh", "-c", INVENTORY).split()
        experiment.wait_until(experiment.duration)
        time.sleep(2.5)  # unused labels and queues stay for 2 s
        after = experiment.execute(None, "sh", "-c", INVENTORY).split()
        result = experiment.stop()
    warned = any("transfers in one second" in text for text in experiment.warnings)
    ended = [flow for flow in result.flows if flow.finished]
    waits = np.quantile([1000 * flow.waited_s for flow in ended], [0.5, 0.95])
    times = np.mean([(flow.completion_s, flow.predicted_completion_s) for flow in ended], axis=0)
    print(
        f"arrivals, {rate:g} a second: {len(ended)} of {count} ended; warned {warned}, valid {result.valid}; "
        f"waited {waits[0]:.0f} ms (median) and {waits[1]:.0f} ms (p95); took {times[0]:.3f} s on average, "
        f"predicted {times[1]:.3f}; CPUs {result.environment['cpu_busy']:.0%}; "
        f"rules, meters, queues and sockets {' '.join(before)} before and {' '.join(after)} after",
        *result.problems,
        sep="\n  ",
        flush=True,
    )
    return warned or (result.valid and len(ended) == count and before == after)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["fluid", "accuracy", "arrivals"])
    parser.add_argument("--rates", default="50")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--kernel", default="host")
    given = parser.parse_args()
    passed = []
    if "fluid" in given.parts:
        passed.append(fluid())
    if "accuracy" in given.parts:
        passed.append(accuracy(given.kernel))
    if "arrivals" in given.parts:
        passed += [arrivals(float(rate), given.count, given.kernel) for rate in given.rates.split(",")]
    raise SystemExit(not all(passed))
