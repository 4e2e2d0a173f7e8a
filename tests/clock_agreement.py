"""Scenarios that both clocks can run, and how far their figures lie apart. The tests and a benchmark share these."""

from dataclasses import replace
from typing import NamedTuple

from support import EXAMPLES, one_link

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Settings, run
from fairmeter.topos import load_scenario

MAX_RATE_GAP = 0.01  # a share
MAX_DELAY_GAP_MS, MAX_DELAY_GAP_SHARE = 1.0, 0.05  # whichever is more


def scenarios():
    far = Network([Link("a", "b", 10, delay=0.015), Link("b", "c", 5, delay=0.005)])
    mixed = Flow("tcp", "a", "b", protocol="tcp"), Flow("call", "a", "c", demand=2, offer=1.5)
    chain = Network([Link("a", "b", 20), Link("b", "c", 12)])
    crossing = [Flow(ends, *ends, protocol="tcp") for ends in ("ac", "ab", "bc")]
    lossy = Network([Link("a", "b", 10, delay=0.01, loss=0.01)])
    return {
        "TCP with weights": load_scenario(EXAMPLES / "tcp-weights.yaml"),
        "TCP on two bottlenecks": Scenario(chain, crossing),
        "UDP floods a shared queue": one_link({"offer": 15}, capacity=10, policy="none"),
        "TCP and UDP over delay": Scenario(far, mixed),
        "UDP on a lossy link": Scenario(lossy, [Flow("f", "a", "b", offer=6)]),
        "UDP, five to one": load_scenario(EXAMPLES / "five-to-one.yaml"),
        "UDP on several paths": replace(load_scenario(EXAMPLES / "abilene-eastbound.yaml"), policy="maxmin-multipath"),
        "a link fails and returns": load_scenario(EXAMPLES / "link-failure.yaml"),
    }


def run_on(clock, scenario, duration=None):
    return run(scenario, Settings(duration=duration, scale=1, source="builtin"), clock=clock)


class Gap(NamedTuple):
    """One flow's figures in real and in virtual time."""

    flow: str
    rates: tuple[float, float]
    delays: tuple[float, float]  # medians, in ms

    @property
    def rate_share(self):
        real, virtual = self.rates
        return abs(virtual / real - 1)

    @property
    def delay_share(self):
        """The gap between the delays, as a share of what is allowed."""
        real, virtual = self.delays
        return abs(virtual - real) / max(MAX_DELAY_GAP_MS, MAX_DELAY_GAP_SHARE * real)

    @property
    def agrees(self):
        return self.rate_share <= MAX_RATE_GAP and self.delay_share <= 1


def gaps(real, virtual):
    return [
        Gap(one.name, (one.measured_mbps, other.measured_mbps), (one.delay_ms.median, other.delay_ms.median))
        for one, other in zip(real.flows, virtual.flows, strict=True)
    ]
