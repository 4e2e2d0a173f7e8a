"""Whether floors hold while idle capacity is lent, on eight switches with free TCP and UDP floods. Needs root.

Usage: python benchmarks/lending.py
"""

from __future__ import annotations

import sys
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from fairmeter import Flow, Scenario
from fairmeter._summary import group_totals
from fairmeter.lab import Settings, run
from fairmeter.topos import load_scenario

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import lending
import user_traffic

SWITCHES = 8
LEND = Settings(duration=8, enforce="lend", source="builtin")


def abilene() -> Scenario:
    """The demo's flows, alternately free TCP and UDP that offers a whole link."""
    scenario = load_scenario(Path(__file__).parent.parent / "examples" / "abilene-eastbound.yaml")
    kinds = cycle([{"protocol": "tcp"}, {"offer": 10}])
    flows = [Flow(flow.name, flow.src, flow.dst, **next(kinds)) for flow in scenario.flows]
    return replace(scenario, flows=flows, policy="gma")


def floors(title: str, scenario: Scenario) -> bool:
    results = [run(replace(scenario, policy=policy), replace(LEND, scale=1)) for policy in ("gma", "none")]
    lent, unmetered = (sum(flow.measured_mbps for flow in result.flows) for result in results)
    worst_share = min(flow.measured_mbps / flow.floor_mbps for flow in results[0].flows)
    print(
        f"{title}, gma with lend: the worst flow has {worst_share:.1%} of its floor (target 98%); floors add up to "
        f"{sum(flow.floor_mbps for flow in results[0].flows):.1f} Mbit/s and the total is {lent:.1f}, "
        f"{lent / unmetered:.1%} of none's (target 85%); valid: {[result.valid for result in results]}"
    )
    return results[0].valid and worst_share >= 0.98 and lent >= 0.85 * unmetered


def waking(sender: str, target: float) -> bool:
    woken, _ = user_traffic.measure("attach", "lend", f"{sender},flood", seconds=4, late=1, step=0.1, switches=SWITCHES)
    seconds = user_traffic.time_to_floor(woken["shares"], 0.1)
    print(f"a {sender} flow that wakes on a borrowed link has its floor within {seconds:.1f} s (target {target:g})")
    return seconds <= target


def tenants() -> bool:
    result = run(lending.tenants(SWITCHES, many=50, capacity=24), LEND)
    many, few = (group.measured_mbps for group in group_totals(result))
    print(f"a tenant with 50 flows gets {many:.2f} Mbit/s, and one with 2 gets {few:.2f}; valid: {result.valid}")
    return result.valid and many <= 1.02 * few


def failure() -> bool:
    result = run(lending.call_through_a_failure(SWITCHES, at=4), LEND)
    before, after = (phase["call"].measured_mbps for phase in result.phases)
    print(
        f"a call with a minimum of 4 Mbit/s gets {before:.3f} before a failure and {after:.3f} after it, with an "
        f"outage of {1000 * result.events[0].outage:.0f} ms; valid: {result.valid}"
    )
    return result.valid and min(before, after) >= 0.98 * 4


if __name__ == "__main__":
    floors("short floods across longer TCP on a ring", lending.crossing(SWITCHES))  # where `none` starves TCP
    raise SystemExit(
        not all([floors("Abilene", abilene()), waking("udp", 0.2), waking("cubic", 2), tenants(), failure()])
    )
