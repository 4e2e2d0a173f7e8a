"""Make the recordings that the verdict is tested on again, from real runs: all of them, or those that are named.

    sudo .venv/bin/python tests/make_recordings.py [NAME...]

Those in real time need a quiet machine. A new counter needs no new recordings, since it has a default.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from support import ofctl, one_link, stop_the_guest, triangle

from fairmeter import Event, Flow, Host, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings, judge

RECORDINGS = Path(__file__).parent / "lab/verdict/recordings"
TCP = {"protocol": "tcp"}
VIRTUAL = {"clock": "virtual"}
HOST = {"clock": "real", "kernel": "host"}
GUEST = {"clock": "real", "kernel": "guest"}


@dataclass
class Case:
    scenario: Scenario
    duration: float
    machine: dict
    disturb: Callable[[Experiment], object] = Experiment.start
    settings: dict = field(default_factory=dict)


def drop_by_a_foreign_rule(experiment):
    experiment.wait_until(0.4)
    ofctl(experiment, "add-flow", "s2", "priority=9999,udp,actions=drop")


def throttle_the_sender(experiment):
    experiment.start()
    throttle = "tc class change dev h1-eth0 parent 1:1 classid 1:100 htb rate 1mbit"
    experiment.execute("a", *throttle.split())


def kill_the_controller(experiment):
    experiment.stop_controller()
    experiment.wait_until(1.5)
    experiment.start_controller()


def poll_sockets(experiment):
    experiment.start()
    end = time.monotonic() + experiment.duration
    while time.monotonic() < end:
        experiment.execute("near", "ss", "-tin")
        time.sleep(0.1)


CALL = {"name": "call", "minimum": 2, "demand": 2}
OUTAGE = [Event(3, link_down=("a", "b")), Event(5, link_up=("a", "b"))]
TRICKLES = [{"demand": kbps / 1000} for kbps in (*[1000] * 16, 1.2, 1.7, 2.1, 2.6, 3.3, 4.2, 0.3, 0.1)]
FULL_UPLINK = Scenario(
    Network([Link("a", "b", 20)], hosts=[Host("h1", "a", 10), Host("h2", "b")]),
    [Flow("up", "h1", "h2"), Flow("down", "h2", "h1", **TCP)],
)
NEAR_AND_FAR = Scenario(
    Network(
        [Link("near", "s1", 20, delay=0.004), Link("far", "s1", 20, delay=0.039), Link("s1", "s2", 10, delay=0.001)]
    ),
    [Flow("cubic", "near", "s2", **TCP), Flow("bbr", "far", "s2", congestion="bbr", **TCP)],
    policy="none",
)
DELAYED_TCP = Scenario(
    Network([Link("a", "b", 9, delay=0.015)]), [Flow("x", "a", "b", **TCP), Flow("y", "a", "b", weight=2, **TCP)]
)
TOO_FAST = Scenario(
    Network([Link(*ends, 1000, delay=0.015) for ends in ("ab", "bc")]),
    [Flow(f"f{number}", *ends, **TCP) for number, ends in enumerate(["ac", "ca"] * 4)],
)

GOOD = {
    "changing": Case(one_link(CALL, {"demand": 1}, events=[Event(3, flow="f2", demand=3)]), 6, VIRTUAL),
    "cut-off": Case(one_link(CALL, events=OUTAGE), 7, VIRTUAL),
    "flood-cut-off": Case(triangle({}, {"path": "ab"}, events=OUTAGE), 7, HOST),  # its meter starts again at zero
    "rerouted": Case(triangle(CALL, TCP, events=OUTAGE), 7, VIRTUAL),
    "transfers": Case(one_link(CALL, TCP | {"size": 500_000, "start": 1.5}, {"size": 200_000, "start": 2}), 4, VIRTUAL),
    "trickle": Case(one_link(*TRICKLES, capacity=50), 5, VIRTUAL),
    "full-uplink": Case(FULL_UPLINK, 4, VIRTUAL),
    "host-udp": Case(one_link(CALL, {"demand": 3}), 5, HOST),
    "host-tcp": Case(one_link(TCP, TCP | {"weight": 2}), 6, HOST),
    "guest-tcp": Case(DELAYED_TCP, 8, GUEST),
    "guest-contest": Case(NEAR_AND_FAR, 8, GUEST),
}
BAD = {
    "foreign-rule": Case(one_link({"demand": 2}), 3, HOST, drop_by_a_foreign_rule),
    "foreign-rule-unmetered": Case(one_link({"demand": 2}, policy="none"), 3, VIRTUAL, drop_by_a_foreign_rule),
    "foreign-rule-transfer": Case(one_link({"size": 10**6, "start": 0.2}), 1, VIRTUAL, drop_by_a_foreign_rule),
    "slow-sender": Case(one_link({"demand": 2}), 3, HOST, throttle_the_sender),
    "killed-controller": Case(one_link(TCP | {"size": 100_000, "start": 1}), 6, HOST, kill_the_controller),
    "guest-polled": Case(NEAR_AND_FAR, 8, GUEST, poll_sockets),
    "guest-stopped": Case(one_link(TCP, capacity=10), 4, GUEST, stop_the_guest),
    "guest-overloaded": Case(TOO_FAST, 4, GUEST, settings={"scale": 1}),
}


def record(case):
    settings = Settings(duration=case.duration, **case.settings)
    with Experiment(case.scenario, settings, keep_recording=True, **case.machine) as experiment:
        case.disturb(experiment)
        experiment.finish()
    return experiment.recording


def main(names):
    cases = GOOD | BAD
    if unknown := set(names) - cases.keys():
        sys.exit(f"there is no case {min(unknown)}; there are {', '.join(cases)}")
    for name in names or cases:
        recording = record(cases[name])
        recording.save(RECORDINGS / name, overwrite=True)
        print(f"{name}: {'; '.join(judge(recording).problems) or 'valid'}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
