"""What happens when the controller, a switch, a policy or iperf3 fails, on real switches."""

import re
import sys

import pytest
from pytest import approx
from support import ROOT, controller_status, measured, meter_ages, ofctl, one_link, tables_of, triangle, wait_for

from fairmeter import Event, RunError
from fairmeter.lab import Experiment, Settings, run

pytestmark = pytest.mark.lab

SWITCHES = "s1", "s2", "s3"
LONG_RUN = Settings(duration=60, overdrive=1.5)  # so that a rate shows what the switches enforce


def test_traffic_outlives_the_controller_and_a_new_one_reconciles_only_the_differences():
    scenario = triangle({"demand": 2}, {"demand": 1}, {"demand": 1, "path": "acb", "start": 100})
    with Experiment(scenario, Settings(duration=60, resolution=0.1, overdrive=1.5)) as experiment:
        clean = tables_of(experiment, *SWITCHES)
        experiment.start_flow("f3")
        experiment.stop_controller()
        experiment.wait_until(3)
        ages = meter_ages(experiment, "s1")
        assert [experiment.rates()[name].measured for name in ("f1", "f2")] == approx([2, 1], rel=0.1)
        experiment.stop_flow("f3")  # with no controller, its meter and rules are orphans now
        ofctl(experiment, "add-flow", "s3", "priority=7,ip,nw_dst=192.0.2.1,actions=drop")  # someone else's
        experiment.start_controller()
        wait_for(lambda: len(tables_of(experiment, *SWITCHES)) == len(clean) + 1)
        assert [line for line in tables_of(experiment, *SWITCHES) if "192.0.2.1" not in line] == clean
        assert controller_status(experiment).changes == 2  # a meter and its rule; its label went later
        assert all(age > ages[meter] for meter, age in meter_ages(experiment, "s1").items())
        result = experiment.stop()
    assert result.valid, result.problems
    assert result.partial
    assert measured(result.phases[0]) == approx([2, 1, 1], rel=0.02)
    assert result.phases[0]["f1"].meter is None  # nobody was there to read it


def test_a_hung_controller_is_replaced_and_the_result_says_so():
    with Experiment(one_link({}), LONG_RUN) as experiment:
        experiment.wait_until(1)
        (pid,) = set(re.findall(r"pid=(\d+)", experiment.execute(None, "ss", "-ltnp", "sport = :6653")))
        experiment.execute(None, "sh", "-c", 'kill -STOP "$0"', pid)
        experiment.set_demand("f1", 2)
        assert any("rate=2000" in line for line in tables_of(experiment, "s1"))
        wait_for(lambda: experiment.rates()["f1"].measured == approx(2, rel=0.05))
        result = experiment.stop()
    assert any("the controller hung, and was replaced" in problem for problem in result.problems)
    meanwhile = [rate for time, rate in result["f1"].series if 1 < time < 6]
    assert (min(meanwhile), max(meanwhile)) == approx((5.94, 5.94), rel=0.15)


def test_an_event_just_after_a_restart_is_timed_by_the_new_controller():
    scenario = one_link({}, {}, events=[Event(1.6, flow="f1", demand=1)])
    with Experiment(scenario, LONG_RUN) as experiment:
        experiment.stop_controller()
        experiment.wait_until(1.5)
        experiment.start_controller()
        wait_for(lambda: experiment.rates()["f1"].allocated == approx(1))
        result = experiment.stop()
    assert [event.kind for event in result.events] == ["controller", "controller", "demand"]
    assert result.events[-1].installed_after > 0


def test_a_switch_that_reconnects_empty_is_refilled_and_others_go_on_meanwhile():
    with Experiment(triangle({}, {"src": "c", "demand": 2}), LONG_RUN) as experiment:
        experiment.start()
        whole = tables_of(experiment, "s1")
        experiment.execute(None, "ovs-vsctl", "del-controller", "s1")  # which also empties it
        ofctl(experiment, "del-meters", "s1")
        wait_for(lambda: controller_status(experiment).disconnected == ("a",))
        assert not tables_of(experiment, "s1")
        experiment.set_demand("f2", 3)
        assert "rate=3000" in " ".join(tables_of(experiment, "s3"))
        experiment.execute(None, "ovs-vsctl", "set-controller", "s1", "tcp:127.0.0.1:6653")
        wait_for(lambda: tables_of(experiment, "s1") == whole)
        wait_for(lambda: experiment.rates()["f1"].measured == approx(5.94, rel=0.05))


def test_a_refused_rule_names_its_flow_and_is_tried_again():
    with Experiment(one_link({}, {"start": 100}), LONG_RUN) as experiment:
        full = "-- --id=@t create Flow_Table flow_limit=1 overflow_policy=refuse -- set Bridge s1 flow_tables:0=@t"
        experiment.execute(None, "ovs-vsctl", *full.split())
        experiment.start_flow("f2")
        assert re.fullmatch("flow f2: switch a did not add a rule: OFPFMFC_TABLE_FULL.*", *experiment.errors())
        experiment.execute(None, "ovs-vsctl", "clear", "Bridge", "s1", "flow_tables")
        wait_for(lambda: not experiment.errors() and "f2" in experiment.rates())
        wait_for(lambda: [rates.measured for rates in experiment.rates().values()] == approx([2.97] * 2, rel=0.05))
        result = experiment.stop()
    assert not result.valid
    assert any("TABLE_FULL" in problem for problem in result.problems)


def test_a_run_does_not_start_if_its_meters_are_refused(monkeypatch, tmp_path):
    """The controller is made to use meter ids beyond those that the switch has."""
    (tmp_path / "sitecustomize.py").write_text(
        "import fairmeter.controller._rules._compile as compile\ncompile.METER_IDS = range(0xFFFF0001, 0xFFFF0010)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(RunError, match=r"flow f1: switch a did not add a meter: OFPMMFC_INVALID_METER"):
        Experiment(one_link({})).__enter__()


def test_a_switch_without_meters_is_named_and_other_flows_are_enforced():
    scenario = triangle({"start": 100}, {"src": "c", "start": 100})
    with Experiment(scenario, LONG_RUN) as experiment:
        proxy = "setsid", "--fork", "sh", "-c", 'exec "$@" >/dev/null 2>&1', "-", sys.executable
        experiment.execute(None, *proxy, str(ROOT / "tests/openflow_proxy.py"), "6700")
        wait_for(lambda: ":6700" in experiment.execute(None, "ss", "-ltn"))
        serial = controller_status(experiment).serial
        experiment.execute(None, "ovs-vsctl", "set-controller", "s1", "tcp:127.0.0.1:6700")
        wait_for(lambda: (status := controller_status(experiment)).serial > serial and not status.disconnected)
        experiment.start_flow("f1")
        experiment.start_flow("f2")
        wait_for(
            lambda: experiment.errors() == ("flow f1: switch a did not add a meter: it has no support for meters",)
        )
        assert controller_status(experiment).pending == ("f1",)
        wait_for(lambda: experiment.rates()["f2"].measured == approx(5.94, rel=0.05))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("raise KeyError('oops')", "failed: KeyError: 'oops'"),
        ("return Allocation(problem.routing, [99])", "not feasible"),
    ],
)
def test_a_policy_that_fails_leaves_the_last_good_allocation(tmp_path, body, message):
    policy = tmp_path / "bad.py"
    policy.write_text(
        f"from fairmeter import Allocation, Allocator\nclass Bad(Allocator):\n def allocate(self, problem):\n  {body}\n"
    )
    result = run(one_link({}, events=[Event(0.5, policy=str(policy))]), Settings(duration=3.5, overdrive=1.5))
    assert result["f1"].measured_mbps == approx(5.94, rel=0.02)
    assert result["f1"].allocated_mbps == approx(5.94)
    (problem,) = result.problems
    assert message in problem and not result.valid


def test_a_slow_policy_blocks_no_channel_and_a_burst_of_events_is_merged(tmp_path):
    """In the controller, the policy works until a file appears, and notes each time that it is asked."""
    policy, gate, calls = tmp_path / "slow.py", tmp_path / "gate", tmp_path / "calls"
    policy.write_text(
        "import os, threading\nfrom fairmeter.plugins.maxmin import MaxMin\n"
        "class Slow(MaxMin):\n"
        "    def allocate(self, problem):\n"
        "        if threading.current_thread().name == 'fairmeter-engine':\n"
        f"            with open({str(calls)!r}, 'a') as calls: print(problem.flows[0].demand, file=calls)\n"
        f"            while problem.flows[0].demand and not os.path.exists({str(gate)!r}): pass\n"
        "        return super().allocate(problem)\n"
    )
    events = [Event(2 + step / 20, flow="f1", demand=1 + step / 10) for step in range(11)]
    with Experiment(one_link({}, policy=str(policy), events=events), LONG_RUN) as experiment:
        experiment.wait_until(4)
        assert experiment.rates()["f1"].allocated == approx(5.94)
        assert "rate=5940" in " ".join(tables_of(experiment, "s1"))
        offered = experiment._call("counters")["f1"].offered_bytes
        wait_for(lambda: experiment._call("counters")["f1"].offered_bytes > offered)
        gate.touch()
        wait_for(lambda: experiment.rates()["f1"].allocated == approx(2))
    assert calls.read_text().split() == ["None", "1.0", "2.0"]


def test_a_dead_iperf_marks_its_flow_and_the_rest_is_kept():
    with Experiment(triangle({}, {"dst": "c"}), Settings(duration=4)) as experiment:
        experiment.wait_until(2)
        (pid,) = set(re.findall(r"pid=(\d+)", experiment.execute("c", "ss", "-uanp")))
        experiment.execute(None, "sh", "-c", 'kill -KILL "$0"', pid)
        result = experiment.finish()
    assert result["f1"].measured_mbps == approx(5.94, rel=0.02)
    assert result["f2"].measured_mbps is None
    assert "ended at" in result["f2"].problem
    assert dict(result["f2"].series)[1.5] == approx(5.94, rel=0.15)
    assert [problem[:7] for problem in result.problems] == ["flow f2"]
