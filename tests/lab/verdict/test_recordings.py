"""The verdict on stored recordings of real runs, as they are and spoilt. `tests/make_recordings.py` makes them."""

import gzip
import json
import os
import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from make_recordings import BAD, GOOD, RECORDINGS

from fairmeter import InputError
from fairmeter.lab import RecordedRun, judge
from fairmeter.lab._machine._environment import CpuTicks
from fairmeter.lab._measurement._recorder import CpuRecorder
from fairmeter.lab._measurement._recording import Curve, QueueCurves, Recording, _curves_in

ADVICE = "--clock virtual"
SEEDS = range(8)


def load(name):
    return RecordedRun.load(RECORDINGS / name)


def with_status(verdict, status):
    return {check.name: " ".join(check.reasons) for check in verdict.checks if check.status == status}


def slow_down(curve, window, share):
    """Take a share off what a counter counted in a window."""
    counted = np.array(curve.at(np.clip(curve.times, *window))) - curve.at(window)[0]
    curve.values = (np.array(curve.values) - share * counted).round(3).tolist()


def drop_readings(curve, window):
    kept = [
        (when, value) for when, value in zip(curve.times, curve.values, strict=True) if not window[0] < when < window[1]
    ]
    curve.times, curve.values = [when for when, _ in kept], [value for _, value in kept]


def some_window(run, rng, seconds):
    """Draw a window from anywhere after the warm-up."""
    start = rng.uniform(run.periods[0].window[0], run.end - seconds)
    return start, start + seconds


def load_cpus(run, *shares):
    """Return the run as if it had had a CPU for each share, which was so busy throughout."""
    counters = replace(run.counters, cpu_busy_ticks=Curve(), cpu_total_ticks=Curve(), busiest_cpu_seconds=Curve())
    recorder = CpuRecorder(counters)
    for when in counters.polls.times:
        ticks = 100 * (when + 1)
        recorder.add(when, {f"cpu{number}": CpuTicks(share * ticks, ticks) for number, share in enumerate(shares)})
    return replace(run, counters=counters, machine=run.machine._replace(cpus=len(shares)))


NOT_MADE = {
    "changing": set(),
    "flood-cut-off": {"packet accounting", "CPUs"},
    "cut-off": {"packet accounting"},
    "rerouted": {"packet accounting", "delivery"},
    "transfers": {"delivery"},
    "trickle": set(),
    "full-uplink": set(),
    "host-udp": set(),
    "host-tcp": set(),
    "guest-tcp": set(),
    "guest-contest": {"stalls"},
}


@pytest.mark.parametrize("name", GOOD)
def test_a_good_run_is_valid_and_judged_from_its_warm_up_to_its_end(name):
    run = load(name)
    verdict = judge(run)
    assert verdict.valid, verdict.problems
    windows = [period.window for period in run.periods]
    assert windows[0][0] <= 2 and windows[-1][1] == run.end
    assert all(earlier[1] == later[0] for earlier, later in pairwise(windows))
    assert with_status(verdict, "not made").keys() == NOT_MADE[name]
    assert any(check.name == "CPUs" for check in verdict.checks) == (not run.machine.virtual)


FINDINGS = {
    "foreign-rule": ("packet accounting", "dropped outside meters and link queues", False),
    "foreign-rule-unmetered": ("packet accounting", "dropped outside meters and link queues", False),
    "foreign-rule-transfer": ("packet accounting", "dropped outside meters and link queues", False),
    "slow-sender": ("senders", "flow f1: the sender fell short", True),
    "killed-controller": ("transfer waits", "since it was killed", False),
    "guest-polled": ("CPUs", "the CPUs were saturated", True),
    "guest-stopped": ("guest clock", "the guest kernel stood still", True),
    "guest-overloaded": ("packet limit", "beyond what this machine carries", True),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_run_is_not_valid_and_only_the_machines_faults_advise_virtual_time(name):
    check, problem, blames_machine = FINDINGS[name]
    verdict = judge(load(name))
    assert not verdict.valid
    assert problem in with_status(verdict, "failed")[check]
    assert (ADVICE in " ".join(verdict.problems)) == blames_machine


def test_a_foreign_rule_is_named_first_and_the_switches_are_not_blamed():
    verdict = judge(load("foreign-rule"))
    assert with_status(verdict, "failed").keys() == {"interference", "packet accounting"}
    assert "priority" in verdict.problems[0]
    assert "someone else" in with_status(verdict, "not made")["delivery"]


def test_what_the_users_own_forwarding_drops_is_not_put_down_to_the_machine():
    run = load_cpus(replace(load("foreign-rule"), interference={}), 0.2, 0.2)
    assert ADVICE in " ".join(judge(run).problems)
    problems = judge(replace(run, settings=replace(run.settings, forwarding="existing"))).problems
    assert problems and all("of your own" in text and ADVICE not in text for text in problems)


def test_flows_too_slow_for_a_meter_get_a_note():
    assert "(f23, f24): allocated under 0.5 kbit/s" in " ".join(judge(load("trickle")).notes)


def without_floods(run):
    """Return the run as if the scenario had set what each sender offers."""
    return replace(run, flows={name: replace(flow, flood=False) for name, flow in run.flows.items()})


def test_only_a_flood_may_fall_short_of_its_offer():
    for name in ("host-udp", "changing", "flood-cut-off"):
        assert judge(without_floods(load(name))).valid
    run = load("host-udp")
    for sender in run.counters.senders.values():
        slow_down(sender.sent_bytes, (0, run.end + 1), 0.25)
        slow_down(sender.sent_packets, (0, run.end + 1), 0.25)
    assert "senders" in with_status(judge(run), "passed")
    assert "fell short, to 75%" in with_status(judge(without_floods(run)), "failed")["senders"]


def test_acks_count_towards_a_full_uplink():
    run = load("full-uplink")
    run.counters.uplink_bytes["h1"] = run.counters.senders["up", 0].sent_bytes
    assert "the sender fell short" in with_status(judge(run), "failed")["senders"]


def test_a_minimum_that_the_scenario_cuts_off_is_a_note():
    assert "flow call: a failed link cut off its minimum from 3." in " ".join(judge(load("cut-off")).notes)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["changing", "host-udp"])
def test_lost_packets_are_found(name, seed):
    run, rng = load(name), random.Random(seed)
    window, share = some_window(run, rng, 1), rng.uniform(0.3, 0.6)
    slow_down(run.counters.host_ports["b"].flows.sent_packets, window, share)
    for flow in run.flows.values():
        slow_down(flow.arrived_bytes, window, share)
    assert "packet accounting" in with_status(judge(run), "failed")


def test_packets_that_are_lost_between_two_steady_windows_are_found():
    run = load("changing")
    (change,) = [period.window for period in run.periods if not period.is_steady]
    slow_down(run.counters.host_ports["b"].flows.sent_packets, (change[0] + 0.3, change[1] - 0.3), 0.3)
    (problem,) = judge(run).problems
    assert problem.startswith(f"from {change[0]:.1f} to {change[1]:.1f} s: ") and "dropped outside" in problem


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["changing", "host-udp", "host-tcp"])
def test_a_gap_in_the_readings_is_named(name, seed):
    run, rng = load(name), random.Random(seed)
    gap = some_window(run, rng, 2)
    for curve in _curves_in(rng.choice([run.counters, run.counters.meters])):
        drop_readings(curve, gap)
    assert "were not read throughout" in with_status(judge(run), "not made")["packet accounting"]


@pytest.mark.parametrize("name", ["changing", "flood-cut-off"])
def test_datagrams_that_receivers_miss_between_two_steady_windows_are_found(name):
    run = load(name)
    change = next(period.window for period in run.periods if not period.is_steady)
    for flow in run.flows.values():
        slow_down(flow.arrived_bytes, change, 0.7)
    assert "its receivers did not report them" in with_status(judge(run), "failed")["delivery"]


@pytest.mark.parametrize("lag", [-0.2, 0.1])
@pytest.mark.parametrize("name", ["changing", "cut-off", "flood-cut-off"])
def test_late_and_sparse_readings_are_not_taken_for_missed_datagrams(name, lag):
    run = load(name)
    for port in run.counters.host_ports.values():
        sent = port.flows.sent_packets
        sent.times = [when + lag for when in sent.times]
        drop_readings(sent, (2.5, 3.2))
    assert "delivery" in with_status(judge(run), "passed")


def test_meters_that_were_never_read_do_not_count_as_zero():
    run = load("host-udp")
    del run.counters.meters["call"]
    assert "the meters were not read" in with_status(judge(run), "not made")["packet accounting"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("datapath", ["user", "kernel"])
def test_one_full_cpu_among_many_is_found_if_tcp_is_short(datapath, seed):
    run, rng = load("host-tcp"), random.Random(seed)
    run = replace(run, machine=run.machine._replace(datapath=datapath))
    others = [rng.uniform(0, 0.3) for _ in range(rng.choice([3, 15, 63]))]
    assert judge(load_cpus(run, 1, *others)).valid
    for flow in run.flows.values():
        slow_down(flow.arrived_bytes, (0, run.end), 0.3)
    assert judge(load_cpus(run, 0.5, *others)).valid
    (problem,) = judge(load_cpus(run, 1, *others)).problems
    assert f"one of the {len(others) + 1} CPUs was saturated" in problem and ADVICE in problem


def test_checks_of_the_machine_that_are_skipped_are_not_made():
    run = load_cpus(load("flood-cut-off"), 1, 1)
    assert "a link was down" in with_status(judge(run), "not made")["CPUs"]
    run = replace(load_cpus(load("changing"), 1, 1), machine=run.machine, controller_outages=((3, 3.5),))
    assert "no controller ran" in with_status(judge(run), "not made")["CPUs"]
    run = replace(load("guest-tcp"), interference={"a rule was added": 1})
    assert with_status(judge(run), "not made").keys() >= {"CPUs", "guest clock", "packet limit"}


def test_the_busiest_cpu_is_followed_as_work_moves():
    counters = Recording()
    recorder = CpuRecorder(counters)
    for second, busy in enumerate([(0, 0), (100, 0), (100, 100)]):
        recorder.add(second, {cpu: CpuTicks(ticks, 100 * second) for cpu, ticks in zip("ab", busy, strict=True)})
    assert (counters.cpu_busy((0, 2)), counters.busiest_cpu_seconds.growth((0, 2))) == (0.5, 2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("name", "flow"), [("full-uplink", "down"), ("host-tcp", "f2"), ("changing", "f2")])
def test_a_stalled_flow_is_found(name, flow, seed):
    run = load(name)
    slow_down(run.flows[flow].arrived_bytes, some_window(run, random.Random(seed), 2), 1)
    assert f"flow {flow}: stood still" in with_status(judge(run), "failed")["stalls"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["changing", "transfers"])
def test_a_minimum_that_is_cut_off_for_no_reason_is_found(name, seed):
    run = load(name)
    slow_down(run.flows["call"].arrived_bytes, some_window(run, random.Random(seed), 0.7), 1)
    assert "flow call: stood still" in with_status(judge(run), "failed")["stalls"]


@pytest.mark.parametrize(
    ("place", "when", "is_excused"),
    [("best effort", 2.4, True), ("best effort", 5.4, False), ("own link", 2.4, True), ("another's link", 2.4, False)],
)
def test_only_a_drop_that_can_have_begun_a_tcp_stall_excuses_it(place, when, is_excused):
    run = load_cpus(load("host-tcp"), 0.2, 0.2)
    flow = run.flows["f1"]
    slow_down(flow.arrived_bytes, (2.1, run.end), 1)
    queue = QueueCurves()
    for poll in run.counters.polls.times:
        queue.dropped_packets.add(poll, float(poll > when))
    if place == "best effort":
        run.counters.best_effort_queues["port"] = queue
    else:
        run.counters.uplink_losses[flow.src if place == "own link" else "another"] = queue
    assert ("stalls" in with_status(judge(run), "passed")) == is_excused


def test_tcp_that_starts_late_may_stall_after_losing_its_first_packets():
    run = load_cpus(load("host-tcp"), 0.2, 0.2)
    flow = run.flows["f1"]
    slow_down(flow.arrived_bytes, (-1, run.end + 1), 1)
    run.flows["f1"] = replace(flow, due_bytes=Curve([0, 3, 6], [0, 0, 1e6]))
    assert "stalls" in with_status(judge(run), "failed")
    run.counters.best_effort_queues["port"] = QueueCurves(dropped_packets=Curve([3, 3.2], [0, 1]))
    assert "stalls" in with_status(judge(run), "passed")


def test_unmetered_flows_are_said_not_to_be_checked_for_stalls():
    run = load("guest-contest")
    slow_down(run.flows["cubic"].arrived_bytes, (2.2, run.end), 1)
    assert "cubic" in with_status(judge(run), "not made")["stalls"]


def test_tcp_that_is_slightly_short_in_a_guest_in_real_time_is_not_valid():
    run = load("guest-tcp")
    (window,) = [period.window for period in run.periods]
    for name, shortfall in (("x", 0.012), ("y", 0.0205)):
        flow = run.flows[name]
        slow_down(
            flow.arrived_bytes,
            window,
            1 - (1 - shortfall) * flow.due_bytes.mbps(window) / flow.arrived_bytes.mbps(window),
        )
    verdict = judge(run)
    assert "guest clock" in with_status(verdict, "failed") and ADVICE in verdict.problems[0]
    assert judge(replace(run, machine=run.machine.in_virtual_time())).valid  # there, it would be TCP's own doing


@pytest.mark.parametrize("metered", [True, False])
@pytest.mark.parametrize(("capacity", "is_held"), [(1e5, False), (4e5, True)])
def test_flows_that_want_more_than_a_port_passes(capacity, is_held, metered):
    """A real run at such rates would take minutes."""
    run = load("host-tcp")
    (period,) = run.periods
    shares = {
        name: replace(share, allocated=capacity / 2 if metered else None) for name, share in period.shares.items()
    }
    for flow in run.flows.values():
        flow.arrived_bytes.values = [when * 49_900e6 / 8 for when in flow.arrived_bytes.times]
    verdict = judge(replace(run, periods=(replace(period, shares=shares, capacities=(capacity, capacity)),)))
    assert ("held to 100000 Mbit/s" in with_status(verdict, "failed").get("port limit", "")) == is_held


def test_the_verdict_does_not_depend_on_where_it_is_given(monkeypatch):
    run = load("guest-polled")
    before = judge(run)
    monkeypatch.delattr(os, "sched_getaffinity")
    assert judge(run) == before and run == load("guest-polled")


def test_a_recording_is_saved_whole_and_loads_without_a_newer_counter(tmp_path):
    run = load("transfers")
    path = run.save(tmp_path)
    assert RecordedRun.load(path) == run
    stored = json.loads(gzip.decompress(path.read_bytes()))
    del stored["counters"]["uplink_bytes"]
    path.write_text(json.dumps(stored))
    assert judge(RecordedRun.load(path)) == judge(run)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:100], "not a fairmeter recording"),
        (lambda _: b"[]", "not a fairmeter recording: the top level"),
        (lambda _: b'{"format": 2}', "newer fairmeter"),
        (lambda content: gzip.decompress(content).replace(b'"times":[]', b'"times":[0]'), "as many values as times"),
        (lambda content: gzip.decompress(content).replace(b'"dst":"b"', b'"dst":"z"'), "host z was never read"),
    ],
)
def test_a_damaged_recording_is_refused(tmp_path, damage, message):
    path = load("changing").save(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        RecordedRun.load(tmp_path)
