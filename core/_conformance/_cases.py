"""The problems that the conformance check puts to a policy."""

from __future__ import annotations

import random
from dataclasses import replace

from fairmeter._model._flow import Flow
from fairmeter._model._network import Host, Link, Network
from fairmeter._problems._problem import Problem

TRIANGLE = Network((Link("a", "b", 10), Link("b", "c", 6), Link("a", "c", 8)), switches=("island",))


def _problem(network: Network, *flows: Flow) -> Problem:
    return Problem(network, flows)


def random_problem(seed: int) -> Problem:
    """Draw a small connected network with hosts and extra links, some directed, and flows with demands and weights."""
    rng = random.Random(seed)
    switches = [f"s{number}" for number in range(rng.randint(3, 7))]
    links = [Link(name, rng.choice(switches[:n]), rng.uniform(1, 50)) for n, name in enumerate(switches) if n]
    for _ in range(3):
        src, dst = rng.sample(switches, 2)
        links.append(Link(src, dst, rng.uniform(1, 50), directed=rng.random() < 0.3))
    hosts = tuple(Host(f"h{n}", rng.choice(switches), rng.uniform(1, 20)) for n in range(3))
    network = Network(tuple(links), hosts)
    flows = []
    for number in range(rng.randint(1, 10)):
        src, dst = rng.sample(network.nodes, 2)
        demand = rng.choice([None, rng.uniform(0.1, 9)])
        flows.append(Flow(f"f{number}", src, dst, demand, rng.choice([1, 1, 2.5])))
    return _problem(network, *flows)


def cases() -> dict[str, list[Problem]]:
    """Return problems by what they test. Each kind has one with a lone flow, which no rule has a reason to starve."""
    ab = Flow("ab", "a", "b")
    ac = Flow("ac", "a", "c")
    ba = Flow("ba", "b", "a")
    pinned = Flow("pinned", "a", "c", path=("a", "b", "c"))
    lost = Flow("lost", "a", "island")
    idle = Flow("idle", "a", "b", demand=0)
    modest = Flow("modest", "a", "b", demand=0.5)
    broken = replace(TRIANGLE, links=(replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]))
    parallel = Network((Link("a", "b", 20, up=False), Link("a", "b", 3), Link("b", "a", 7), Link("b", "c", 9)))
    one_way = replace(TRIANGLE, links=tuple(replace(link, directed=True) for link in TRIANGLE.links))
    ring = Network(tuple(Link(src, dst, 5, directed=True) for src, dst in ("ab", "bc", "ca")))
    hosted = replace(TRIANGLE, hosts=(Host("slow", "a", 1), Host("free", "a"), Host("far", "c", 2)))
    pairs = [("slow", "far"), ("slow", "free"), ("free", "far"), ("b", "slow"), ("free", "b")]
    between_hosts = [*(Flow(f"{src}-{dst}", src, dst) for src, dst in pairs), Flow("local", "free", "a", demand=3)]
    return {
        "shared links": [_problem(TRIANGLE, ab), _problem(TRIANGLE, ab, ac, ba, Flow("heavy", "a", "b", weight=3))],
        "no flows": [_problem(TRIANGLE)],
        "demands": [_problem(TRIANGLE, *flows) for flows in ([modest], [idle], [idle, ab], [idle, modest, ab])],
        "pinned paths": [_problem(TRIANGLE, pinned), _problem(TRIANGLE, ac, pinned)],
        "no route": [_problem(TRIANGLE, lost), _problem(TRIANGLE, lost, ab)],
        "links that are down": [_problem(broken, ab), _problem(broken, pinned, ab)],
        "parallel links": [_problem(parallel, ac), _problem(parallel, ab, ac, ba, pinned)],
        "directed links": [_problem(ring, ba), _problem(ring, ab, ac, ba), _problem(one_way, ba, ac)],
        "hosts": [*(_problem(hosted, flow) for flow in between_hosts), _problem(hosted, *between_hosts)],
        "random networks": [random_problem(seed) for seed in range(8)],
    }


def field_cases() -> dict[str, Problem]:
    """Return, for each flow field, three flows on one link, of which the field favours the first."""
    first, second, third = (Flow(name, "a", "b") for name in ("first", "second", "third"))
    return {
        "minimum": _problem(TRIANGLE, replace(first, minimum=8), second, third),
        "priority": _problem(TRIANGLE, replace(first, priority=1), second, third),
        "group": _problem(TRIANGLE, first, replace(second, group="red"), replace(third, group="red")),
    }


def live_changes() -> dict[str, Problem]:
    """Return the problems that a live network goes through, in order."""
    problem = random_problem(0)
    network, flows = problem.network, problem.flows
    cut = replace(network, links=tuple(replace(link, up=n % 2 == 1) for n, link in enumerate(network.links)))
    return {
        "at the start": Problem(network, flows[:2]),
        "after flows join": problem,
        "after capacities fall": Problem(network.scaled(0.1), flows),
        "after links fail": Problem(cut, flows),
        "after links return": Problem(network, flows[::-1]),
        "after demands fall": Problem(network, tuple(replace(flow, demand=0.01) for flow in flows)),
        "after flows leave": Problem(network, flows[1::2]),
        "after all flows leave": Problem(network, ()),
        "after flows return": problem,
    }
