"""Scenarios that test lending, on a ring of any size. benchmarks/lending.py runs them larger."""

from fairmeter import Event, Flow, Link, Network, Scenario


def ring(switches, capacity):
    return Network([Link(f"s{n}", f"s{(n + 1) % switches}", capacity) for n in range(switches)])


def crossing(switches, capacity=6):
    """From each switch, free TCP to the next but one, and a UDP flood to the next."""
    flows = []
    for n in range(switches):
        flows.append(Flow(f"tcp{n}", f"s{n}", f"s{(n + 2) % switches}", protocol="tcp"))
        flows.append(Flow(f"flood{n}", f"s{n}", f"s{(n + 1) % switches}", offer=capacity))
    return Scenario(ring(switches, capacity), flows, "gma")


def tenants(switches, many, capacity=12):
    """One tenant opens `many` flows and the other two, half TCP and half floods. A third leaves its share idle."""
    end = f"s{switches // 2 - 1}"
    flows = [Flow("idle", "s0", end, offer=0)]
    for group, count in (("many", many), ("few", 2)):
        kinds = [{"protocol": "tcp"}, {"offer": 1.5 * capacity / count}]
        flows += [Flow(f"{group}{n}", "s0", end, group=group, **kinds[n % 2]) for n in range(count)]
    return Scenario(ring(switches, capacity), flows)


def call_through_a_failure(switches, at, capacity=6):
    """A call with a minimum is moved onto links that a flood and TCP have filled."""
    last = f"s{switches - 1}"
    flows = [
        Flow("call", "s0", "s1", demand=4, minimum=4),
        Flow("flood", "s0", last, offer=2 * capacity),
        Flow("files", last, f"s{switches - 2}", protocol="tcp"),
    ]
    return Scenario(ring(switches, capacity), flows, events=[Event(at, link_down=("s0", "s1"))])
