"""`--clock auto`: which clock a run takes, and that nothing is scaled or left out unasked."""

from dataclasses import replace

import pytest
from fake_machine import use_machine
from support import one_link

from fairmeter import Event, Flow, InputError, Link, Network, PrerequisiteError
from fairmeter.lab import Experiment, Settings
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._parallel import total_wall_seconds

TCP = {"protocol": "tcp"}
GIGABIT = one_link(TCP, capacity=1000)
ARM = "there is no guest kernel for aarch64 processors"


def delayed(scenario):
    (link,) = scenario.network.links
    return replace(scenario, network=Network([Link("a", "b", link.capacity, delay=0.015)]))


def planned(scenario, kernel="auto", clock="auto", **settings):
    return Experiment(scenario, Settings(**settings), kernel=kernel, clock=clock)


@pytest.fixture(autouse=True)
def usual_machine(monkeypatch):
    use_machine(monkeypatch)


def test_what_the_host_has_and_carries_runs_in_real_time():
    experiment = planned(delayed(one_link(TCP)))
    assert (experiment.clock, experiment.scale, experiment.warnings) == ("real", 1, [])


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (GIGABIT, "these rates"),
        (one_link({}, TCP | {"demand": 1}, capacity=1000), "these rates"),
        (one_link({"size": 10**8}, capacity=1000), "these rates"),
        (one_link({}, {"start": 3}, capacity=1000), "these rates"),
        (one_link({}, capacity=1000, events=[Event(3, flow="f1", demand=5)]), "these rates"),
        (one_link(*[TCP | {"size": 1000, "start": n / 200} for n in range(1, 150)]), "transfers in one second"),
    ],
)
def test_what_it_cannot_carry_runs_whole_in_virtual_time(scenario, cause):
    experiment = planned(scenario)
    assert (experiment.clock, experiment.scale, experiment.warnings) == ("virtual", 1, [])
    assert cause in experiment.kernel_choice


def test_rates_near_the_limit_do_not_stay_in_real_time(monkeypatch):
    use_machine(monkeypatch, Machine(180_000))
    assert planned(one_link(*[{}] * 10, capacity=300), scale=1).clock == "virtual"


def test_what_the_host_lacks_takes_virtual_time(monkeypatch):
    assert "a control delay" in planned(one_link(TCP), control_delay=0.05).kernel_choice
    assert planned(one_link(TCP), kernel="guest").clock == "virtual"
    use_machine(monkeypatch, netem=False)
    assert "virtual time, since the host lacks netem" in planned(delayed(one_link(TCP))).kernel_choice
    use_machine(monkeypatch, privileges=False)
    assert planned(one_link(TCP)).clock == "virtual"


def test_only_steady_udp_is_scaled_unasked(monkeypatch):
    udp = one_link({}, {}, capacity=1000)
    for clock in "auto", "real":
        experiment = planned(udp, clock=clock)
        assert experiment.clock == "real" and experiment.scale < 1
    for experiment in planned(udp, clock="virtual"), planned(udp, scale=1):
        assert (experiment.clock, experiment.scale) == ("virtual", 1)
    overloaded = planned(GIGABIT, clock="real")
    assert overloaded.scale == 1 and "--clock virtual" in overloaded.warnings[-1]

    use_machine(monkeypatch, netem=False)
    assert planned(delayed(udp)).scale == 1
    assert planned(delayed(one_link({}, capacity=400_000))).scale < 1


@pytest.mark.parametrize(
    ("times", "flow", "due"),
    [([5, 8], {}, 5), ([5], {}, 5), ([2, 8], {}, 8), ([], {"start": 5}, 5), ([2], {"stop": 5}, None)],
)
def test_what_is_due_at_the_end_or_later_is_warned_of(times, flow, due):
    scenario = one_link({}, flow, events=[Event(at, flow="f1", demand=1) for at in times])
    expected = [f"the run ends at 5 s, before what is due from {due} s on"] if due else []
    assert planned(scenario, duration=5).warnings == expected


def test_an_iperf3_that_spins_is_kept_out_of_virtual_time(monkeypatch):
    use_machine(monkeypatch, Machine(iperf_spins=True))
    assert planned(one_link({}), source="iperf3").clock == "real"
    with pytest.raises(PrerequisiteError, match="--source builtin"):
        planned(one_link({}), clock="virtual", source="iperf3")


def test_many_flows_run_as_long_on_either_clock():
    many = one_link(*[{}] * 50)
    assert planned(many, clock="virtual").duration == planned(many, clock="real").duration


def test_auto_stops_before_a_long_run():
    with pytest.raises(PrerequisiteError, match=r"would take about \d+ hours.*--clock virtual.*--scale"):
        planned(GIGABIT, duration=36_000)
    assert planned(GIGABIT, clock="virtual", duration=36_000).wall_seconds_left() > 3600
    assert planned(GIGABIT, scale=0.01, duration=36_000).clock == "real"


def test_a_transfer_is_estimated_by_its_size_and_not_by_the_duration():
    small, large = (planned(one_link(TCP | {"size": size}, capacity=10_000), duration=3600) for size in (1e6, 1e10))
    assert 5 * small.wall_seconds_left() < large.wall_seconds_left() < 900


@pytest.mark.parametrize(("kernel", "no_guest", "why"), [("auto", ARM, "aarch64"), ("host", "", "--kernel host")])
def test_without_a_guest_nothing_is_scaled_or_left_out(monkeypatch, kernel, no_guest, why):
    use_machine(monkeypatch, netem=False, no_guest=no_guest)
    with pytest.raises(PrerequisiteError, match=f"{why}.*--scale 0.05"):
        planned(GIGABIT, kernel)
    assert planned(GIGABIT, kernel, scale=0.05).warnings == ["all capacities and demands are multiplied by 0.05"]
    for clock in "auto", "real":
        with pytest.raises(PrerequisiteError, match=f"lacks netem.*{why}"):
            planned(delayed(one_link({})), kernel, clock)


@pytest.mark.parametrize("choice", [{"clock": "fast"}, {"kernel": "qemu"}, {"kernel": "host", "clock": "virtual"}])
def test_a_bad_choice_is_refused(choice):
    with pytest.raises(InputError):
        planned(GIGABIT, **choice)


def test_runs_side_by_side_take_as_long_as_the_busiest_core():
    assert [total_wall_seconds([3, 1, 1, 2], at_once) for at_once in (1, 2, 8)] == [7, 4, 3]


@pytest.mark.parametrize("policy", ["maxmin", "none"])
@pytest.mark.parametrize("clock", ["auto", "real", "virtual"])
def test_more_than_a_port_can_pass_is_refused(policy, clock):
    with pytest.raises(PrerequisiteError, match=r"passes 100,000 at most\. Use --scale 0\.2 or less"):
        planned(one_link(TCP, capacity=400_000, policy=policy), clock=clock)


def test_a_port_limits_what_flows_get_and_not_the_capacity_that_is_stated():
    assert planned(one_link(TCP, capacity=100_000), clock="virtual").scale == 1
    assert planned(one_link(TCP | {"demand": 10}, capacity=400_000)).scale == 1
    two_links = Network([Link("a", "b", 80_000), Link("c", "b", 80_000)])
    with pytest.raises(PrerequisiteError, match="would carry 156,800 Mbit/s"):
        planned(replace(one_link(TCP), network=two_links, flows=[Flow(src, src, "b", **TCP) for src in "ac"]))
