"""Seeded random scenarios, and how their results compare with an independent count of their packets.

benchmarks/random_scenarios.py runs many of them, and tests/lab/test_random_scenarios.py a few.
"""

import random
from itertools import combinations

from packet_count import run_counted

from fairmeter.lab import Experiment, Settings
from fairmeter.topos import scenario_from_dict

# Each policy, with the fields of a flow that it honours.
_POLICIES = {
    "maxmin": ("minimum", "priority", "group"),
    "maxmin-multipath": ("minimum", "priority", "group"),
    "tokens": ("minimum", "priority"),
    "max-throughput": ("minimum", "priority"),
    "alpha-fair": ("minimum", "priority"),
    "maxmin-adaptive": ("priority",),
    "gma": (),
    "reroute": (),
    "none": (),
}
_ITERATIVE = ("tokens", "maxmin-adaptive", "reroute")
_LEAST_CAPACITY, _MOST_CAPACITY = 1.5, 5  # Mbit/s
_MAX_FLOWS = 5
_MAX_MINIMUM = 0.45  # Mbit/s. Three flows may have one, so they fit on any link until an event lowers it.
_MAX_MINIMUMS = 3


class _Dice(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def between(self, low, high):
        return round(self.uniform(low, high), 2)

    def demand(self):
        """Draw a demand in Mbit/s. One in four is a slow flow's."""
        return self.between(0.01, 0.1) if self.chance(0.25) else self.between(0.2, 4)


def draw(seed):
    """Return the scenario and the settings of a seed: 2 to 4 switches, 2 to 5 flows, and 4 to 6 seconds."""
    dice = _Dice(seed)
    duration = dice.randint(4, 6)
    policy = dice.choice(["maxmin", *_POLICIES])
    topology = _topology(dice)
    flows = [_flow(dice, number, topology, policy, duration) for number in range(dice.randint(2, _MAX_FLOWS))]
    document = {
        "topology": topology,
        "flows": flows,
        "policy": policy,
        "events": _events(dice, topology, flows, duration),
    }
    if any("group" in flow for flow in flows):
        document["groups"] = {"red": {"weight": 2}, "blue": {"limit": dice.between(_LEAST_CAPACITY, 3)}}
    if policy == "maxmin" and dice.chance(0.3):
        document["routing"] = "ecmp"
    enforce = dice.choice(["queue", "meter", "lend"])
    settings = Settings(
        duration=duration,
        seed=seed,
        enforce=enforce,
        tcp="paced" if enforce != "lend" and dice.chance(0.2) else "free",
        live=policy in _ITERATIVE and dice.chance(0.3),
    )
    return scenario_from_dict(document, f"seed-{seed}"), settings


def _topology(dice):
    switches = [f"s{number}" for number in range(1, dice.randint(2, 4) + 1)]
    tree = [(dice.choice(switches[:number]), switches[number]) for number in range(1, len(switches))]
    others = [pair for pair in combinations(switches, 2) if pair not in tree and dice.chance(0.6)]
    links = []
    for src, dst in tree + others:
        link = {"from": src, "to": dst, "capacity": dice.between(_LEAST_CAPACITY, _MOST_CAPACITY)}
        if dice.chance(0.4):
            link["delay"] = f"{dice.randint(1, 20)}ms"
        if dice.chance(0.15):
            link["loss"] = f"{dice.between(0.1, 3)}%"
        links.append(link)
    hosts = []
    for number, switch in enumerate(dice.sample(switches, min(len(switches), 3)), 1):
        hosts.append({"name": f"h{number}", "switch": switch})
        if dice.chance(0.25):
            hosts[-1]["capacity"] = dice.between(_LEAST_CAPACITY, _MOST_CAPACITY)
    return {"links": links, "hosts": hosts}


def _flow(dice, number, topology, policy, duration):
    src, dst = dice.sample([host["name"] for host in topology["hosts"]], 2)
    flow = {"name": f"f{number}", "src": src, "dst": dst, "protocol": dice.choice(["udp", "udp", "tcp"])}
    if flow["protocol"] == "tcp" and dice.chance(0.3):
        flow["congestion"] = "bbr"
    if policy == "reroute" or dice.chance(0.65):
        flow["demand"] = dice.demand()
    if policy not in ("reroute", "max-throughput", "none") and dice.chance(0.3):
        flow["weight"] = dice.randint(2, 4)
    honoured = _POLICIES[policy]
    if "minimum" in honoured and number < _MAX_MINIMUMS and dice.chance(0.5):
        flow["minimum"] = dice.between(0.05, _MAX_MINIMUM)
    if "priority" in honoured and dice.chance(0.15):
        flow["priority"] = dice.choice([-1, 1])
    if "group" in honoured and dice.chance(0.4):
        flow["group"] = dice.choice(["red", "blue"])
    if dice.chance(0.2):
        flow["size"] = dice.randint(5_000, 400_000)
    if number and dice.chance(0.7 if "size" in flow else 0.15):
        flow["start"] = dice.between(0.3, duration / 2)
    if dice.chance(0.1):
        flow["stop"] = dice.between(duration / 2 + 0.2, duration - 0.2)
    return flow


def _events(dice, topology, flows, duration):
    def some_link():
        link = dice.choice(topology["links"])
        return [link["from"], link["to"]]

    def some_time():
        return dice.between(0.5, duration - 0.5)

    events = []
    if dice.chance(0.45):
        link, at = some_link(), some_time()
        events.append({"at": at, "link_down": link})
        if dice.chance(0.6):
            events.append({"at": dice.between(at + 0.1, duration - 0.1), "link_up": link})
    if dice.chance(0.25):
        events.append({"at": some_time(), "link": some_link(), "capacity": dice.between(0.5, _MOST_CAPACITY)})
    if dice.chance(0.35):
        events.append({"at": some_time(), "flow": dice.choice(flows)["name"], "demand": dice.demand()})
    return sorted(events, key=lambda event: event["at"])


def run_seed(seed):
    """Run a seed in virtual time. Return its scenario, its result, each flow's packets, and the verdict's recording."""
    scenario, settings = draw(seed)
    with Experiment(scenario, settings, clock="virtual", keep_recording=True) as experiment:
        result, packets = run_counted(experiment, scenario.flows)
    return scenario, result, packets, experiment.recording
