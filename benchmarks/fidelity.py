"""Enforcement error against the number of flows, of switches and the total rate. Needs root.

Flows join random pairs of hosts on a random 3-regular graph, whose links are sized so that the max-min
allocation has the total that is asked for. Nothing is scaled to fit, so some rows overload the machine on
purpose: those must be marked as not valid. Under `none` the same UDP senders run without meters, and the error is
against the max-min rates that they would have had.

`both-ways` is 500 free TCP flows in opposite pairs, on links of 4 and of 10 Mbit/s, with default settings.
`own` is a user's plain iperf3, second by second.
`capture` holds the reported rates against tcpdump's, which it needs. `guest` runs in the guest kernel,
with 15 ms on each link.

Usage: python benchmarks/fidelity.py [flows|switches|rate|both-ways|own|capture|guest]... [--traffic udp,tcp,...]
"""

from __future__ import annotations

import argparse
import random
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np

from fairmeter import FairmeterError, Flow, Link, Network, Scenario
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab import Experiment, Settings

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import user_traffic

# (flows, switches, total Mbit/s)
SERIES = {
    "flows": [(10, 12, 100), (100, 12, 100), (500, 12, 150), (1000, 12, 150)],
    "switches": [(100, 4, 50), (100, 50, 50), (100, 100, 50)],
    "rate": [(10, 12, 300), (10, 12, 2000)],
}
IN_GUEST = [(10, 4, 30), (100, 4, 30), (10, 4, 500)]
TRAFFIC = {
    "udp": {"overdrive": 1.5},
    "udp-meter": {"enforce": "meter", "overdrive": 1.5},
    "tcp": {},
    "paced": {"tcp": "paced", "enforce": "meter"},
    "tcp-meter": {"enforce": "meter"},
    "none": {},
}
HEADER = "flows switches total traffic    source  warned valid  in 1%  median   worst  CPUs"


def build(flows: int, switches: int, total: float, delay: float = 0) -> Scenario:
    """Return random flows on a random graph, whose max-min allocation adds up to `total` Mbit/s."""
    graph = nx.random_regular_graph(3, switches, seed=1)
    rng = random.Random(1)
    network = Network([Link(f"s{a}", f"s{b}", 1, delay=delay) for a, b in graph.edges])
    scenario = Scenario(network, [Flow(f"f{n}", *rng.sample(network.switches, 2)) for n in range(flows)])
    return replace(scenario, network=replace(network.scaled(total / scenario.allocate().rates.sum()), scale=1))


def measure(size: tuple[int, int, float], traffic: str, kernel: str = "host") -> bool:
    scenario = build(*size, delay=0.015 if kernel == "guest" else 0)
    fair = scenario.allocate().rates * 0.99
    if traffic == "none":
        flows = [replace(flow, offer=1.5 * rate) for flow, rate in zip(scenario.flows, fair, strict=True)]
        scenario = replace(scenario, flows=flows, policy="none")
    elif not traffic.startswith("udp"):
        scenario = replace(scenario, flows=[replace(flow, protocol="tcp") for flow in scenario.flows])
    return row(scenario, Settings(duration=10, scale=1, **TRAFFIC[traffic]), traffic, fair, kernel)


def row(
    scenario: Scenario, settings: Settings, traffic: str, fair: np.ndarray | None = None, kernel: str = "host"
) -> bool:
    """Print one row. Return False if a run with queues was far off its allocation and called valid."""
    start = f"{len(scenario.flows):5} {len(scenario.network.switches):8}"
    try:
        with Experiment(scenario, settings, kernel=kernel, clock="real") as experiment:
            result = experiment.finish()
    except FairmeterError as error:
        print(f"{start} {traffic} failed: {error}", flush=True)
        return True
    wanted = np.array(fair if traffic == "none" else [flow.allocated_mbps for flow in result.flows])
    errors = np.abs(np.array([flow.measured_mbps or 0 for flow in result.flows]) / wanted - 1)
    warned = any("more than this machine" in text for text in experiment.warnings)
    print(
        f"{start} {wanted.sum():5.0f} {traffic:10} {result.environment['source']:7} {'yes' if warned else 'no':6} "
        f"{'yes' if result.valid else 'NO':5} {np.mean(errors <= 0.01):6.1%} {np.median(errors):7.2%} "
        f"{errors.max():7.2%} {result.environment['cpu_busy']:5.0%}",
        flush=True,
    )
    return traffic not in ("udp", "tcp") or not result.valid or np.quantile(errors, 0.95) <= 0.02


def both_ways(traffic: str, capacity: float) -> bool:
    one_way = build(250, 24, 1)
    network = Network([replace(link, capacity=capacity) for link in one_way.network.links])
    pairs = [pair for flow in one_way.flows for pair in ((flow.src, flow.dst), (flow.dst, flow.src))]
    scenario = Scenario(network, [Flow(f"f{n}", *pair, protocol="tcp") for n, pair in enumerate(pairs)])
    return row(scenario, Settings(**TRAFFIC[traffic]), traffic)


def users_iperf(round_trip: int) -> None:
    """Print each second's rate over the allocation, after the first or with delay the fifth, and the added RTT."""
    first = 5 if round_trip else 1
    cases = [(way, "queue", "cubic,bbr") for way in ("mn", "attach", "standalone")]
    cases += [("attach", "meter", "cubic,bbr"), ("tclink", "none", "cubic,bbr")]
    if not round_trip:
        cases += [(way, enforce, "cubic,flood") for way, enforce, _ in cases[1:2] + cases[3:]]
    for way, enforce, senders in cases:
        cells = []
        for name, flow in zip(
            senders.split(","), user_traffic.measure(way, enforce, senders, round_trip, 10), strict=True
        ):
            shares, added = flow["shares"][first:], flow["added_ms"][first:]
            cells.append(
                f"{name} {min(shares):.3f} to {max(shares):.3f}" + (f", +{max(added):.0f} ms" if added else "")
            )
        print(f"{way:10} {enforce:5} {round_trip:3} ms  {'; '.join(cells)}", flush=True)


def capture(source: str) -> None:
    """Print the reported rate beside that of the frames which tcpdump saw at the receiver in the same window."""
    flows = [Flow("udp", "a", "b"), Flow("tcp", "a", "b", protocol="tcp", weight=3)]
    with tempfile.TemporaryDirectory() as folder:
        with Experiment(Scenario(Network([Link("a", "b", 20)]), flows), Settings(duration=8, source=source)) as lab:
            dump = f"tcpdump -Z root -i h2-eth0 -Q in -lneqtt -s 96 greater 1000 >{folder}/seen 2>{folder}/said"
            lab.execute("b", "sh", "-c", f"{dump} & until grep -qs listening {folder}/said; do sleep 0.05; done")
            result = lab.finish()
        lines = Path(folder, "seen").read_text().splitlines()[:-1]
    start, end = result.window
    for flow in result.flows:
        seen = [line.split() for line in lines if flow.protocol in line.lower()]
        frames = np.array([(float(words[0]), int(words[6].rstrip(":"))) for words in seen])
        times = frames[:, 0] - frames[0, 0]
        rate = frames[(start - 1 <= times) & (times < end - 1), 1].sum() / BYTES_PER_MBIT / (end - start)
        print(f"{source} {flow.protocol}: reported {flow.measured_mbps:.4f}, captured {rate:.4f} Mbit/s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("series", nargs="*", help=", ".join([*SERIES, "both-ways", "own", "capture", "guest"]))
    parser.add_argument("--traffic", default=",".join(TRAFFIC))
    parser.add_argument("--flows", type=int, help="only the rows with so many flows")
    parser.add_argument("--round-trip", type=int, default=0, metavar="MS", help="for `own`; it needs netem")
    arguments = parser.parse_args()
    kinds = arguments.traffic.split(",")
    honest = []
    print(HEADER)
    for name in arguments.series or [*SERIES, "both-ways", "own"]:
        if name == "own":
            users_iperf(arguments.round_trip)
        elif name == "capture":
            capture("iperf3")
            capture("builtin")
        elif name == "guest":
            sizes = [size for size in IN_GUEST if arguments.flows in (None, size[0])]
            honest += [measure(size, kind, "guest") for size in sizes for kind in kinds if kind in ("udp", "tcp")]
        elif name == "both-ways":
            honest += [both_ways(kind, size) for size in (4, 10) for kind in kinds if kind in ("tcp", "tcp-meter")]
        else:
            sizes = [size for size in SERIES[name] if arguments.flows in (None, size[0])]
            honest += [measure(size, kind) for size in sizes for kind in kinds]
    raise SystemExit(not all(honest))
