"""Enforcement error against the number of flows, of switches and the total rate. Needs root.

Flows join random pairs of hosts on a random 3-regular graph, whose links are sized so that the max-min
allocation has the total that is asked for. Nothing is scaled to fit, so some rows overload the machine on
purpose: those must be marked as not valid. Under `none` the same UDP senders run without meters, and the error is
against the max-min rates that they would have had. TCP gets 5% headroom, which slow flows' ACKs need.

Usage: python benchmarks/fidelity.py [flows|switches|rate]... [--traffic udp,paced,meter-only,none]
"""

from __future__ import annotations

import argparse
import random
from dataclasses import replace

import networkx as nx
import numpy as np

from fairmeter import FairmeterError, Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings

# (flows, switches, total Mbit/s)
SERIES = {
    "flows": [(10, 12, 100), (100, 12, 100), (500, 12, 150), (1000, 12, 150)],
    "switches": [(100, 4, 50), (100, 50, 50), (100, 100, 50)],
    "rate": [(10, 12, 300), (10, 12, 2000)],
}
TRAFFIC = ("udp", "paced", "meter-only", "none")
HEADER = "flows switches total traffic    source  warned valid  in 1%  median   worst  CPUs"


def build(flows: int, switches: int, total: float) -> Scenario:
    graph, dice = nx.random_regular_graph(3, switches, seed=1), random.Random(1)
    network = Network([Link(f"s{a}", f"s{b}", 1) for a, b in graph.edges])
    scenario = Scenario(network, [Flow(f"f{n}", *dice.sample(network.switches, 2)) for n in range(flows)])
    return replace(scenario, network=replace(network.scaled(total / scenario.allocate().rates.sum()), scale=1))


def measure(size: tuple[int, int, float], traffic: str) -> bool:
    """Print one row. Returns False if a UDP run far off its allocation was called valid."""
    scenario, settings = build(*size), Settings(duration=10, scale=1)
    fair = scenario.allocate().rates * 0.99
    if traffic == "none":
        flows = [replace(flow, offer=1.5 * rate) for flow, rate in zip(scenario.flows, fair, strict=True)]
        scenario = replace(scenario, flows=flows, policy="none")
    elif traffic != "udp":
        scenario = replace(scenario, flows=[replace(flow, protocol="tcp") for flow in scenario.flows])
        settings = replace(settings, tcp=traffic, headroom=0.05)
    row = f"{size[0]:5} {size[1]:8} {size[2]:5} {traffic:10}"
    try:
        with Experiment(scenario, settings) as experiment:
            result = experiment.finish()
    except FairmeterError as error:
        print(f"{row} failed: {error}", flush=True)
        return True
    wanted = fair if traffic == "none" else [flow.allocated_mbps for flow in result.flows]
    errors = np.abs(np.array([flow.measured_mbps or 0 for flow in result.flows]) / wanted - 1)
    warned = any("more than this machine" in text for text in experiment.warnings)
    print(
        f"{row} {result.environment['source']:7} {'yes' if warned else 'no':6} {'yes' if result.valid else 'NO':5} "
        f"{np.mean(errors <= 0.01):6.1%} {np.median(errors):7.2%} {errors.max():7.2%} "
        f"{result.environment['cpu_busy']:5.0%}",
        flush=True,
    )
    return traffic != "udp" or not result.valid or np.quantile(errors, 0.95) <= 0.02


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("series", nargs="*", help=", ".join(SERIES))
    parser.add_argument("--traffic", default=",".join(TRAFFIC))
    arguments = parser.parse_args()
    print(HEADER)
    sizes = [size for name in arguments.series or SERIES for size in SERIES[name]]
    honest = [measure(size, traffic) for size in sizes for traffic in arguments.traffic.split(",")]
    raise SystemExit(not all(honest))
