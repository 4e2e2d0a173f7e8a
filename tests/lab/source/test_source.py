"""The built-in traffic source, and the choices that keep a run within what the machine can do."""

from dataclasses import replace

import pytest
from pytest import approx
from support import EXAMPLES, measured, one_link, valid_run

from fairmeter import Event
from fairmeter.lab import Settings
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._planning import plan_run
from fairmeter.topos import load_scenario


@pytest.mark.lab
def test_the_built_in_source_agrees_with_iperf3():
    scenario = one_link({"demand": 0.5}, {"demand": 3, "offer": 2}, {}, capacity=8)
    results = [valid_run(scenario, duration=7, source=source, overdrive=1.5) for source in ("iperf3", "builtin")]
    assert [result.environment["source"] for result in results] == ["iperf3", "builtin"]
    assert measured(results[1]) == approx(measured(results[0]), rel=0.005)
    for flow in results[1].flows:
        assert flow.meter.passed_mbps == approx(flow.measured_mbps, rel=0.01)


@pytest.mark.lab
def test_the_built_in_source_follows_events_beside_tcp_and_favours_nobody_without_meters():
    flows = {"demand": 4}, {"offer": 8, "start": 0.5}, {"protocol": "tcp", "demand": 1, "stop": 4}
    # Chance decides whom a full queue drops. That moves a share by 4% over 3 s, and by 2% over 11.
    result = valid_run(one_link(*flows, events=[Event(4, policy="none")]), duration=16, source="builtin", overdrive=1.5)
    assert result.environment["source"] == "builtin"
    assert measured(result.phases[-2]) == approx([2.44, 2.44, 1], rel=0.03)
    assert measured(result.phases[-1]) == approx([2, 4], rel=0.1)


@pytest.mark.lab
def test_backbone_rates_are_scaled_and_the_result_says_so():
    result = valid_run(one_link({"demand": 10_000}, {}, capacity=40_000), duration=3, scale=0.0001, overdrive=1.5)
    assert result.scale == 0.0001
    assert measured(result) == approx([1, 2.96], rel=0.02)
    assert "all capacities and demands are multiplied by 0.0001" in result.notes


def test_the_source_and_the_scale_suit_the_machine():
    abilene = load_scenario(EXAMPLES / "abilene.yaml")
    scenario, settings, *_ = plan_run(abilene, Settings(overdrive=1.5), Machine(180_000))
    assert (settings.source, settings.scale, scenario.warnings) == ("iperf3", 1, ())
    assert plan_run(load_scenario("sndlib/geant"), Settings(), Machine()).settings.source == "builtin"

    backbone = replace(abilene, network=replace(abilene.network.scaled(1000), scale=1))
    scenario, settings, *_ = plan_run(backbone, Settings(overdrive=1.5), Machine())
    assert 0.0002 <= settings.scale <= 0.001
    assert scenario.network.links[0].capacity == approx(10_000 * settings.scale)
    assert "to fit this machine" in scenario.warnings[0]
    assert "probably more than this machine" in plan_run(backbone, Settings(scale=1), Machine()).scenario.warnings[0]


@pytest.mark.lab
def test_the_built_in_sources_tcp_agrees_with_iperf3s():
    scenario = one_link({"protocol": "tcp", "demand": 6}, {"protocol": "tcp"}, capacity=16)
    # A loss can keep iperf3's reader 25 ms behind at an end of the window, so that must be long.
    durations = {"iperf3": 13, "builtin": 7}
    results = [valid_run(scenario, seconds, source=source, overdrive=1.5) for source, seconds in durations.items()]
    assert measured(results[1]) == approx(measured(results[0]), rel=0.005)
