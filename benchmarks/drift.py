"""What polling for drift costs with 5,000 flows and their queues, and how soon drift is repaired. Needs root.

The cost is the CPU time of the controller's process and of ovs-vswitchd while nothing changes, as a share of one core,
less that of the same two with the controller stopped by a signal. A repair is timed from the end of the command that
does the damage, just after a poll, until the switches have confirmed.

Usage: python benchmarks/drift.py
"""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from many_flows import on_abilene, selectors_of

from fairmeter import Scenario
from fairmeter.controller._qdiscs._shaping import LinkSizing
from fairmeter.lab import Settings
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.lab._testbed._build import OPENFLOW_PORT, build_testbed
from fairmeter.system import tc
from fairmeter.system.ovs import ofctl, vsctl
from fairmeter.system.rpc import Child, serve

FLOWS = 5_000
POLLING_TIME = 15  # seconds
STOPPED_TIME = 4  # seconds; a controller that is stopped for 6 is replaced
REPAIR_TIMEOUT = 30  # seconds
CPU_TICKS = slice(11, 15)  # utime, stime, cutime and cstime, among the fields after the name in /proc/PID/stat


class DriftBenchmark:
    """Runs in the sandbox."""

    def start(self, scenario: Scenario) -> None:
        self.client = ControllerClient(OPENFLOW_PORT, "os-ken")
        self.client.testbed = build_testbed(scenario.network, scenario.network.switches, "auto", LinkSizing(0.01))
        self.client.submit(scenario, selectors_of(scenario), Settings(headroom=0.01, enforce="queue"))
        self.client.require_enforced()
        self.client.require_enforced()  # the first poll of new rules parses them all

    def measure_cost(self) -> tuple[float, float]:
        """Return the share of a core that is used with the controller running, and with it stopped."""
        controller = self.client.controller._remote.pid
        pids = [controller, self.client.testbed.daemon]
        polling = share_of_a_core(pids, POLLING_TIME)
        os.kill(controller, signal.SIGSTOP)
        stopped = share_of_a_core(pids, STOPPED_TIME)
        os.kill(controller, signal.SIGCONT)
        assert not self.client.require_enforced().drifts, "drift was found where there was none"
        return polling, stopped

    def time_repairs(self) -> dict[str, float]:
        """Return the seconds that each kind of damage takes to repair."""
        switch = vsctl("list-br").split()[0]
        device = self.client.testbed.devices[0]
        return {
            "a switch's meters and their rules": self._time_repair(lambda: ofctl("del-meters", switch)),
            "a port's filters": self._time_repair(lambda: tc.batch([f"filter del dev {device} parent fa1e:"])),
        }

    def _time_repair(self, damage: Callable[[], object]) -> float:
        drifts = self.client.require_enforced().drifts  # it polls, so the next poll is as far off as it can be
        damage()
        start = time.monotonic()
        status = self.client.controller.wait(REPAIR_TIMEOUT, lambda status: status.drifts > drifts and not status.drift)
        assert status.drifts > drifts and not status.errors
        return status.time - start


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[CPU_TICKS])) / os.sysconf("SC_CLK_TCK")


def share_of_a_core(pids: list[int], seconds: float) -> float:
    before = sum(map(cpu_seconds, pids))
    time.sleep(seconds)
    return (sum(map(cpu_seconds, pids)) - before) / seconds


def main() -> None:
    """Serve the benchmark, in the sandbox."""
    set_up_namespaces()
    serve(DriftBenchmark())


def report() -> None:
    with closing(Child("the benchmark", "drift", sandbox_command())) as child:
        child.call("start", on_abilene(FLOWS, scale=10))
        polling, stopped = child.call("measure_cost")
        repairs = child.call("time_repairs")
    print(f"polling {FLOWS} flows for drift: {polling - stopped:.1%} of a core")
    print(f"  in all {polling:.1%}, and {stopped:.1%} with the controller stopped")
    for damage, seconds in repairs.items():
        print(f"repairing {damage}: {seconds:.2f} s")


if __name__ == "__main__":
    report()
