"""What the tests share."""

import glob
import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Settings, run
from fairmeter.lab._guest._image import in_guest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
FAIRMETER = Path(sys.executable).with_name("fairmeter")


def command(*arguments, **options):
    return subprocess.run([FAIRMETER, *map(str, arguments)], capture_output=True, text=True, **options)


def wait_for(condition, timeout=20):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def one_link(*flows, capacity=6, **more):
    """A scenario whose flows, given as their fields, cross one link from a to b unless they say otherwise."""
    made = [Flow(**{"name": f"f{n}", "src": "a", "dst": "b", **own}) for n, own in enumerate(flows, 1)]
    return Scenario(Network([Link("a", "b", capacity)]), made, **more)


def valid_run(scenario, duration=4, clock="auto", **settings):
    result = run(scenario, Settings(duration=duration, **settings), clock=clock)
    assert result.valid, result.problems
    assert result.environment["datapath"] == "kernel" or not in_guest()
    return result


def tolerance(clock, *, real, virtual):
    """The bound for a test that runs on both clocks. Only in real time does the machine add noise."""
    return virtual if clock == "virtual" else real


def measured(result):
    return [flow.measured_mbps for flow in result.flows]


def ofctl(experiment, action, switch, *arguments):
    return experiment.execute(None, "ovs-ofctl", "-O", "OpenFlow13", action, switch, *arguments)


def controller_status(experiment):
    return experiment._call("status")


def tables_of(experiment, *switches):
    """Every rule and meter on some switches, as text."""
    dumps = (ofctl(experiment, *ask) for s in switches for ask in (("dump-flows", s, "--no-stats"), ("dump-meters", s)))
    return sorted(
        line for dump in dumps for line in dump.replace("bands=\n", "").splitlines() if "OFPST" not in line and line
    )


def meter_ages(experiment, switch):
    """Seconds since each meter was added or modified, by its id."""
    found = re.findall(r"meter:(\d+) .*duration:([\d.]+)s", ofctl(experiment, "meter-stats", switch))
    return {int(meter): float(age) for meter, age in found}


def triangle(*flows, capacity=6, **more):
    """Like `one_link`, with a second way from a to b, through c. In the lab they are s1, s2 and s3."""
    network = Network([Link(*ends, capacity) for ends in ("ab", "ac", "cb")])
    return replace(one_link(*flows, **more), network=network)


def descendants(pid):
    """The ids of all processes below one."""
    found = []
    for children in glob.glob(f"/proc/{pid}/task/*/children"):  # unlike pathlib's, it lets a process end meanwhile
        for child in map(int, read_or_nothing(children).split()):
            found += [child, *descendants(child)]
    return found


def read_or_nothing(path):
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def is_running(pid):
    return read_or_nothing(f"/proc/{pid}/stat").rpartition(")")[2].split()[:1] not in ([], ["Z"])


def stop_the_guest(experiment):
    """Keep an experiment's guest kernel from running for half a second, 2 s into the traffic."""
    processes = descendants(experiment._lab.pid)
    kernel = next(pid for pid in processes if read_or_nothing(f"/proc/{pid}/comm") == "linux.uml\n")
    experiment.wait_until(2)
    os.kill(kernel, signal.SIGSTOP)
    time.sleep(0.5)
    os.kill(kernel, signal.SIGCONT)
