"""Results with made-up measurements, so that reports can be tested without a lab."""

import random
from dataclasses import replace

from fairmeter import Flow, Link, Network, Scenario
from fairmeter._planned import planned_result
from fairmeter.topos import load_scenario

ODD_NAMES = [
    "</script><script>window.injected=1</script>",
    '<img src=x onerror="window.injected=1">',
    "=1+1",
    "[bold red]x[/] $\\frac$",
    '<a xlink:href="#flow-0"></a>',
    "{{ 7*7 }} 流量 \x1b[2J",
]


def three_flows():
    """`long` shares a → b with `short`, and `small` has all that it wants."""
    network = Network([Link("a", "b", 20), Link("b", "c", 30), Link("c", "d", 30)])
    flows = [Flow("long", "a", "c", weight=3), Flow("short", "a", "b"), Flow("small", "c", "d", demand=2)]
    return Scenario(network, flows, name="three.yaml")


def oddly_named():
    first, second = ODD_NAMES[:2]
    flows = [Flow(name, first, second) for name in ODD_NAMES]
    return Scenario(Network([Link(first, second, 6)]), flows, name="<i>odd.yaml")


def crowded(count=500):
    scenario = load_scenario("sndlib/germany50")
    return replace(scenario, flows=scenario.flows[:count])


def as_if_run(scenario, policy="maxmin", **changes):
    """Return a result in which each flow gets within 2% of its allocation."""
    planned = planned_result(replace(scenario, policy=policy))
    rng = random.Random(0)

    def measure(part):
        return part.model_copy(update={"measured_mbps": part.allocated_mbps * rng.uniform(0.99, 1)})

    def measure_flow(flow):
        ends = [step / 2 for step in range(1, 21)]
        more = {
            "paths": tuple(map(measure, flow.paths)),
            "series": tuple((end, flow.allocated_mbps * rng.uniform(0.98, 1.02)) for end in ends),
            "allocated_series": tuple((end, flow.allocated_mbps) for end in ends),
        }
        return measure(flow).model_copy(update=more)

    parts = {"flows": tuple(map(measure_flow, planned.flows)), "links": tuple(map(measure, planned.links))}
    run = {"traffic": True, "window": (1.0, 10.0), "settings": {"duration": 10.0}}
    return planned.model_copy(update={**parts, **run, **changes})


def store(folder, *results):
    for result in results:
        result.save(folder / result.policy)
    return folder
