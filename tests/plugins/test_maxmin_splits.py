import json
import math
import random
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise, permutations

import numpy as np
import pytest
from pytest import approx
from support import EXAMPLES, command

from fairmeter import Flow, Host, InputError, Link, Network, allocate

# Figure 1 of Rétvári, Bíró and Cinkler.
FIGURE = Network([Link(*ends, 1, directed=True) for ends in ("14", "24", "34", "35", "45")])
USERS = [Flow(f"u{source}", source, "5") for source in "123"]


def split(shares):
    return [{"path": list(path), "share": share} for path, share in shares.items()]


def certified(network, flows, **splits):
    allocation = allocate(network, flows, splits={name: split(shares) for name, shares in splits.items()})
    assert allocation.evidence.check(allocation) == []
    return allocation


def path_rates(share):
    return {"".join(path.nodes): path.rate for path in share.paths}


def without(network, *down):
    return replace(network, links=[replace(link, up=link.src + link.dst not in down) for link in network.links])


@pytest.mark.parametrize(
    ("shares", "rates"), [({"35": 1}, [1 / 2, 1 / 2, 1]), ({"345": 1}, [1 / 3] * 3), ({"35": 1, "345": 1}, [2 / 5] * 3)]
)
def test_the_three_fixed_routings_of_figure_1(shares, rates):
    allocation = certified(FIGURE, USERS, u3=shares)
    assert allocation.rates == approx(rates)
    assert path_rates(allocation["u3"]) == approx(dict.fromkeys(shares, rates[2] / len(shares)))
    assert allocation.warnings == ()


def test_names_and_explains_the_bottleneck():
    allocation = certified(FIGURE, USERS, u3={"35": 1, "345": 1})
    assert allocation.details["bottlenecks"] == dict.fromkeys(["u1", "u2", "u3"], "4 → 5")
    assert allocation.explain("u3") == (
        "It gets 0.4 Mbit/s: 4 → 5 (1 Mbit/s) is full, and none of the 3 flows there gets more in all. "
        "Its fixed split sends 50% over 3 5, 50% over 3 4 5."
    )


def test_paths_that_meet_count_once_in_all():
    network = Network([*FIGURE.links, Link("5", "6", 1.5)], [Host("h", "3", 1.8)])
    allocation = certified(network, [Flow("x", "h", "6")], x={"356": 1, "3456": 1})
    assert allocation.rates == approx([1.5])
    assert "it fills 5 → 6 (1.5 Mbit/s) alone" in allocation.explain("x")
    assert certified(network, [Flow("x", "h", "5")], x={"35": 1, "345": 1}).rates == approx([1.8])


def test_the_share_of_a_path_that_is_down_goes_to_the_others():
    network = Network([*FIGURE.links, Link("3", "2", 1)])
    allocation = certified(without(network, "35"), [Flow("x", "3", "5", demand=0.8)], x={"35": 4, "345": 3, "3245": 1})
    assert path_rates(allocation["x"]) == approx({"345": 0.6, "3245": 0.2})
    assert allocation.explain("x").endswith("75% over 3 4 5, 25% over 3 2 4 5; 3 5 is down.")
    assert allocation.warnings == ("options.maxmin.splits.x: 3 5 is not used while a link on it is down",)


@pytest.mark.parametrize("others", [[], USERS[:2]])
def test_a_flow_whose_paths_are_all_down_is_not_rerouted(others):
    allocation = certified(without(FIGURE, "35"), [*others, USERS[2]], u3={"35": 1})
    assert allocation.rates == approx([0.5] * len(others) + [0])
    assert allocation["u3"].paths == ()
    assert "every path of its split has a link down" in allocation.explain("u3")


@pytest.mark.parametrize("present", [[], USERS[:2]])
def test_the_split_of_an_absent_flow_only_warns(present):
    allocation = certified(FIGURE, present, u3={"35": 1, "345": 1})
    assert allocation.rates == approx([0.5] * len(present))
    assert allocation.warnings == (
        "options.maxmin.splits.u3: the split is not used while there is no flow of that name",
    )


@pytest.mark.parametrize(
    ("branches", "fault"),
    [
        ([], "u3: it must list at least one path"),
        (split({"35": 1, "3x5": 1}), r"u3\[1\].path: x is not a switch"),
        (split({"34": 1}), r"u3\[0\].path: it must lead from 3 to 5"),
        (split({"": 1}), r"u3\[0\].path: it must lead from 3 to 5"),
        (split({"3435": 1}), r"u3\[0\].path: it visits a switch twice"),
        (split({"3145": 1}), r"u3\[0\].path: no link leads from 3 to 1"),
        (split({"35": 1}) * 2, r"u3\[1\].path: it is listed twice"),
        *[(split({"35": share}), r"u3\[0\].share: must be") for share in (0, -1, 1e300, math.nan, "half")],
        ([{"path": ["3", "5"], "weight": 1}], r"u3\[0\]: must be \{path"),
        ([["3", "5"]], r"u3\[0\]: must be \{path"),
    ],
)
def test_a_bad_split_is_refused(branches, fault):
    with pytest.raises(InputError, match=f"options.maxmin.splits.{fault}"):
        allocate(FIGURE, USERS, splits={"u3": branches})


def test_a_pinned_flow_cannot_be_split():
    with pytest.raises(InputError, match="u3: the flow is pinned"):
        certified(FIGURE, [replace(USERS[2], path="35")], u3={"35": 1, "345": 1})


@pytest.mark.parametrize(
    ("rates", "fault"),
    [
        ([0.5, 0.5, 1, 0], "not in the proportions of its split"),
        ([0.3, 0.3, 0.4, 0.4], "u1: another flow gets more"),
        ([1 / 3, 1 / 3, 1 / 3, 1 / 3], "u1: another flow gets more"),  # fair among paths, but not among flows
        ([0.2, 0.2, 0.1, 0.1], "is not full"),
        ([0.8, 0.8, 0.4, 0.4], "overloaded"),
    ],
)
def test_the_checker_refuses_false_rates(rates, fault):
    allocation = certified(FIGURE, USERS, u3={"35": 1, "345": 1})
    assert fault in " ".join(allocation.evidence.check(replace(allocation, path_rates=rates)))


def test_the_checker_refuses_other_paths_than_those_stated():
    one, both = (certified(FIGURE, USERS, u3=shares) for shares in ({"35": 1}, {"35": 1, "345": 1}))
    assert "not those of its split" in replace(one.evidence, splits=both.evidence.splits).check(one)[0]
    assert "must have one path" in replace(both.evidence, splits={}).check(both)[0]


def exact_rates(network, flows, splits):
    """Fill progressively in exact arithmetic, one flow at a time."""
    spare = {network.ends(arc): Fraction(capacity) for arc, capacity in enumerate(network.capacities)}
    uses = {flow: dict.fromkeys(spare, 0) for flow in flows}
    for flow in flows:
        total = sum(map(Fraction, splits[flow.name].values()))
        for path, share in splits[flow.name].items():
            for hop in pairwise(path):
                uses[flow][hop] += Fraction(flow.weight) * Fraction(share) / total
    rates = {}

    def level(flow):
        limits = [spare[hop] / sum(use[hop] for use in uses.values()) for hop in spare if uses[flow][hop]]
        return min(limits + ([] if flow.demand is None else [Fraction(flow.demand) / Fraction(flow.weight)]))

    while uses:
        flow = min(uses, key=level)
        reached = level(flow)
        rates[flow] = float(reached * Fraction(flow.weight))
        for hop, use in uses.pop(flow).items():
            spare[hop] -= reached * use
    return [rates[flow] for flow in flows]


@pytest.mark.parametrize("orders", [0, 3])
def test_agrees_with_exact_filling(orders):
    rng = random.Random(orders)

    def size():
        return rng.randint(1, 4) * 10 ** rng.uniform(-orders, orders)

    for _ in range(40):
        network = Network([Link(a, b, size()) for a, b in permutations("abcd", 2) if a < b])
        flows = [Flow(f"f{n}", *rng.sample("abcd", 2), rng.choice([None, size()]), size()) for n in range(6)]
        splits = {}
        for flow in flows:
            others = sorted(set("abcd") - {flow.src, flow.dst})
            paths = [(flow.src, *via, flow.dst) for count in range(3) for via in permutations(others, count)]
            splits[flow.name] = {path: size() for path in rng.sample(paths, rng.randint(1, 4))}
        rates = certified(network, flows, **splits).rates
        np.testing.assert_allclose(rates, exact_rates(network, flows, splits), rtol=1e-9)


def test_the_example_from_the_command_line():
    example = EXAMPLES / "three-paths.yaml"
    document = json.loads(command("allocate", example, "--explain", "--json", check=True).stdout)
    (flow,) = document["flows"]
    assert [path["rate_mbps"] for path in flow["paths"]] == approx([2, 5, 11])
    assert "61.1% over west wide east" in flow["explanation"]
    assert document["check"] == {"holds": True, "faults": []}
