"""A path's guarantee holds on real switches, whatever the other paths are sent."""

from dataclasses import replace
from itertools import permutations

import pytest
from pytest import approx
from support import measured, valid_run

from fairmeter import Flow, Link, Network, Scenario

pytestmark = pytest.mark.lab


def test_a_flow_keeps_its_guarantee_while_all_others_flood():
    network = Network([Link("a", "b", 6), Link("b", "c", 6)])
    guarantee = Scenario(network, [Flow("kept", "a", "c")], "gma").allocate()["kept"].rate
    assert guarantee == approx(3)
    floods = [Flow(f"{a}-{b}", a, b, offer=10.7) for a, b in permutations("abc", 2) if a + b != "ac"]
    scenario = Scenario(network, [Flow("kept", "a", "c", offer=2.97), *floods], "gma")

    result = valid_run(scenario)
    assert result["kept"].allocated_mbps == approx(0.99 * guarantee)
    assert all(result[flood.name].offered_mbps > 10 for flood in floods)
    assert measured(result) == approx([2.97] * 6, rel=0.01)

    unmetered = valid_run(replace(scenario, policy="none"))
    assert unmetered["kept"].measured_mbps < 0.75 * guarantee  # the floods do harm when they are let through
