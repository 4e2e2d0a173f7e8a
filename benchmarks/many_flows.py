"""The workload of install.py and drift.py: thousands of flows on Abilene, told apart by their ports."""

from __future__ import annotations

from dataclasses import replace
from itertools import cycle, islice, permutations
from pathlib import Path

from fairmeter import Flow, Scenario
from fairmeter.controller._rules._fabric import Selector
from fairmeter.topos import load_scenario

ABILENE = Path(__file__).parent.parent / "examples" / "abilene.yaml"


def on_abilene(count: int, scale: float) -> Scenario:
    """Return so many flows, spread evenly over all pairs of switches, on links `scale` times as wide."""
    scenario = load_scenario(ABILENE)
    pairs = islice(cycle(permutations(scenario.network.switches, 2)), count)
    flows = tuple(Flow(f"f{number}", src, dst) for number, (src, dst) in enumerate(pairs))
    return replace(scenario, network=scenario.network.scaled(scale), flows=flows)


def selectors_of(scenario: Scenario) -> dict[str, Selector]:
    """Return a selector with its own UDP port for each flow."""
    ports = enumerate(scenario.flows, 10_000)
    return {flow.name: Selector(protocol="udp", dst_port=(port, 0xFFFF)) for port, flow in ports}
