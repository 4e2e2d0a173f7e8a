"""Decides, before anything is built, what traffic each flow will send."""

from __future__ import annotations

import math
import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import networkx as nx

from fairmeter._errors import InputError
from fairmeter._model import HEADERS, Flow, all_up
from fairmeter._problems import Allocation
from fairmeter._scenarios import Scenario
from fairmeter.controller._interface import FULL_FRAME, TCP_BURST, UDP_BURST, Selector, kbps, port_block
from fairmeter.controller._queues import USER_QUEUE, Shaper
from fairmeter.lab._settings import ResolvedSettings

OVERDRIVE = 1.5  # a UDP sender's default offer, as a multiple of its flow's highest allocation
PROBE = 0.05  # Mbit/s; the default offer of a flow that is allocated nothing, to show that it is dropped
ABSURD = 10  # times the narrowest capacity on a flow's path: a demand that is not worth sending
_SMALLEST_FRAME, LARGEST_UDP_FRAME = 64, 1490
_PACED_BURST = 0.25
# A full bucket is a head start, so a transfer's are small. In seconds: of queues and links, and of UDP's meter.
_TRANSFER_BURST, _TRANSFER_METER_BURST = 0.01, 0.03
_SPARE_LANES = 16  # a flow has source ports for this many, in case a later allocation needs them
SOURCE_PORTS = range(16384, 32768)  # below the ephemeral ports


class SamplingLevel(NamedTuple):
    """How finely UDP is measured: the `packets` that a flow's slowest path should carry in the window, and the
    `multiple` of that which the whole flow may send to that end. Of a longer window only so many `seconds` count.
    """

    packets: int
    multiple: float
    seconds: float = 9


# From the finest, at which one packet more or less is a quarter of a percent, to the cheapest.
SAMPLING_LEVELS = (
    SamplingLevel(400, 20),
    SamplingLevel(400, 5),
    SamplingLevel(300, 3),
    SamplingLevel(200, 2),
    SamplingLevel(150, 1.5),
    SamplingLevel(200, 1.5, 19),
    SamplingLevel(150, 1.5, 19),
)


@dataclass(frozen=True)
class FlowPlan:
    """A flow's traffic: a stream for each subflow, in frames of `frame` bytes.

    `subflows` are connected beforehand, and up to `max_subflows` when they are needed. `highest` is its highest
    allocation, `peak` the most that it is expected to send, and `narrowest` the least capacity on its path.
    """

    flow: Flow
    subflows: int
    max_subflows: int
    frame: int
    highest: float
    peak: float
    narrowest: float
    first_source_port: int
    burst: float
    borrows: bool = False  # its allocation is a floor
    congestion: str | None = None  # of TCP
    predicted: float | None = None  # seconds that a transfer should take

    @property
    def reachable(self) -> bool:
        """Whether any wires lead to its destination."""
        return self.max_subflows > 0

    @property
    def payload(self) -> int:
        """The bytes of a frame that count as goodput."""
        return self.frame - HEADERS[self.flow.protocol]

    @property
    def source_ports(self) -> range:
        """The ports that are kept for its streams."""
        return range(self.first_source_port, self.first_source_port + port_block(max(1, self.max_subflows)))

    @property
    def selector(self) -> Selector:
        """What the switches know the flow's streams by. It leaves out iperf's control connections."""
        ports = self.first_source_port, 0x10000 - len(self.source_ports)
        return Selector(
            protocol=self.flow.protocol,
            src_port=ports,
            burst=self.burst,
            frame=self.frame,
            fragments=False,
            queue_burst=_TRANSFER_BURST if self.flow.size else None,
        )


def warm_up(flows: Sequence[Flow], span: float) -> float:
    """How long after a change the steady window starts, if the next change comes `span` seconds later."""
    return min(2.0 if any(flow.protocol == "tcp" for flow in flows) else 1.0, span / 3)


def free_offer(flow: Flow, narrowest: float) -> float:
    """What a UDP sender offers when it does not go by its allocation: its demand, or all that its path can take."""
    return narrowest if flow.demand is None or flow.demand > ABSURD * narrowest > 0 else flow.demand


def narrowest_capacities(scenario: Scenario) -> list[float]:
    """The least capacity on each flow's own path while all links are up; zero if it has none."""
    network = all_up(scenario.network)
    routing = replace(scenario.problem(), network=network).routing
    widths = dict(zip(routing.owners.tolist(), routing.least(network.capacities).tolist(), strict=True))
    return [widths.get(number, 0.0) for number in range(len(scenario.flows))]


def plan_traffic(
    scenario: Scenario,
    settings: ResolvedSettings,
    allocations: Sequence[Allocation],
    span: float,
    grain: SamplingLevel,
    others: Sequence[FlowPlan] = (),
) -> list[FlowPlan]:
    """Each flow's plan, given the allocations that the run will go through and how long a phase lasts."""
    packet_rate = grain.packets / min(grain.seconds, span - warm_up(scenario.flows, span))
    network, dither = scenario.network, random.Random(settings.seed)
    islands: nx.utils.UnionFind[str] = nx.utils.UnionFind()
    for link in network.links:
        islands.union(link.src, link.dst)
    crowd = Counter(flow.src for flow in scenario.flows)
    used: Counter[str] = Counter()  # source ports, by host
    for other in others:
        used[other.flow.src] = other.source_ports.stop - SOURCE_PORTS.start
    plans, borrows = [], settings.enforce == "lend"
    met: dict[str, list[Allocation]] = defaultdict(list)
    for allocation in allocations:
        for flow in allocation.problem.flows:
            met[flow.name].append(allocation)
    most_paths = max((int(allocation.routing.counts.max(initial=1)) for allocation in allocations), default=1)
    for flow, narrowest in zip(scenario.flows, narrowest_capacities(scenario), strict=True):
        offers, subflow_rates, subflows, highest = [0.0], [], 1, 0.0
        for allocation in met[flow.name]:
            share = allocation[flow.name]
            rates = [path.rate for path in share.paths if kbps(path.rate) and allocation.metered]
            subflow_rates += rates
            subflows, highest = max(subflows, len(rates)), max(highest, sum(rates) and share.rate)
            if allocation.metered and not (settings.live or borrows):
                offers.append(OVERDRIVE * share.rate if rates else PROBE)
            else:
                offers.append(free_offer(share.flow, narrowest))
        if flow.size:  # it may have its path to itself at any moment
            offers.append(free_offer(flow, narrowest))
        offer = float(max(offers) if flow.offer is None else flow.offer)
        if flow.protocol == "udp" and flow.size:
            frame, burst = LARGEST_UDP_FRAME, _TRANSFER_METER_BURST
        elif flow.protocol == "udp":
            frame = _frame(max(min([*subflow_rates, offer or math.inf]), offer / grain.multiple), packet_rate)
            if not subflow_rates or not all(allocation.metered for allocation in met[flow.name]):
                # Unmetered streams with equal periods would lock in phase, and a queue would favour one of them.
                frame = max(_SMALLEST_FRAME, round(frame * dither.uniform(0.9, 1)))
            burst = UDP_BURST
        else:
            frame = FULL_FRAME
            burst = _PACED_BURST if settings.tcp == "paced" else TCP_BURST
        roomy = crowd[flow.src] * port_block(_SPARE_LANES) <= len(SOURCE_PORTS) / 2
        most = max(subflows, _SPARE_LANES) if roomy else max(subflows, most_paths if flow.size else 1)
        block = port_block(most)
        first = math.ceil(used[flow.src] / block) * block
        used[flow.src] = first + block
        if first + block > len(SOURCE_PORTS):
            raise InputError(f"flow {flow.name}: {flow.src} has more streams than ports for them")
        if islands[network.switch_of(flow.src)] != islands[network.switch_of(flow.dst)]:
            subflows = most = 0
        peak = offer if flow.protocol == "udp" and flow.offer is not None else max(offer, highest)
        port = SOURCE_PORTS[first]
        congestion = flow.congestion or settings.congestion if flow.protocol == "tcp" else None
        plans.append(FlowPlan(flow, subflows, most, frame, highest, peak, narrowest, port, burst, borrows, congestion))
    return plans


def shaper_for(plans: Sequence[FlowPlan], settings: ResolvedSettings) -> Shaper:
    """How a run's links are shaped. Where queues leave ACKs their room, they wait for it and are not dropped."""
    shaper = Shaper(settings.headroom, _mean_frame(plans))
    if any(plan.flow.size for plan in plans):
        shaper = replace(shaper, burst=_TRANSFER_BURST)
    if settings.enforce != "meter" and any(plan.highest for plan in plans):
        return replace(shaper, shortest_other_queue=USER_QUEUE)
    return shaper


def _mean_frame(plans: Sequence[FlowPlan]) -> float:
    """The size of the run's average packet."""
    packets = sum(plan.peak / plan.frame for plan in plans)
    return sum(plan.peak for plan in plans) / packets if packets else FULL_FRAME


def _frame(rate: float, packet_rate: float) -> int:
    """The frame in which a rate makes so many packets a second, as far as frames can."""
    return int(min(max(rate / packet_rate * 125_000, _SMALLEST_FRAME), LARGEST_UDP_FRAME))
