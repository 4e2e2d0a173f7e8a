"""What watching for drift costs with 5,000 flows and their queues, and how soon it mends. Needs root.

The cost is the CPU time of the controller's process and of ovs-vswitchd while nothing changes, as a share of one
core, less that of the same two with the controller stopped by a signal. Mending runs from the end of the command that
does the damage until the controller has the switches' confirmation.

Usage: python benchmarks/drift.py
"""

from __future__ import annotations

import os
import signal
import time
from pathlib import Path

from many_flows import on_abilene, selectors_of

from fairmeter import Scenario
from fairmeter.controller._queues import Shaper
from fairmeter.lab import Settings
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.lab._testbed import OPENFLOW_PORT, build_testbed
from fairmeter.system.programs import execute
from fairmeter.system.rpc import Child, serve

FLOWS, WATCHING, STOPPED = 5_000, 15, 4  # a controller that is stopped for 6 s is replaced
MOST_COST, MOST_SECONDS = 0.05, 5


class Bench:
    """Lives in the sandbox."""

    def open(self, scenario: Scenario) -> None:
        self.client = client = ControllerClient(OPENFLOW_PORT, "os-ken")
        client.testbed = build_testbed(scenario.network, scenario.network.switches, "auto", Shaper(0.01))
        client.enforce(scenario, selectors_of(scenario), Settings(headroom=0.01, enforce="queue"))
        client.require()
        client.require()  # the first look at new rules decodes them all

    def cost(self) -> tuple[float, float]:
        controller = self.client.controller._remote.pid
        watching = share_of_a_core([controller, self.client.testbed.daemon], WATCHING)
        os.kill(controller, signal.SIGSTOP)
        stopped = share_of_a_core([controller, self.client.testbed.daemon], STOPPED)
        os.kill(controller, signal.SIGCONT)
        assert not self.client.require().drifts, "drift was found where there was none"
        return watching, stopped

    def mending(self) -> dict[str, float]:
        testbed, seconds = self.client.testbed, {}
        switch = execute("ovs-vsctl", "list-br").split()[0]
        for damage, command in {
            "a switch's meters and their rules": ["ovs-ofctl", "-O", "OpenFlow13", "del-meters", switch],
            "a port's filters": ["tc", "filter", "del", "dev", testbed.devices[0], "parent", "fa1e:"],
        }.items():
            before = self.client.require().drifts  # which looks, so the next look is as far off as it can be
            execute(*command)
            start = time.monotonic()
            status = self.client.controller.wait(30, lambda now, before=before: now.drifts > before and not now.drift)
            assert status.drifts > before and not status.errors
            seconds[damage] = status.time - start
        return seconds


def share_of_a_core(pids: list[int], seconds: float) -> float:
    def used() -> float:
        stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
        return sum(int(ticks) for fields in stats for ticks in fields[11:15]) / os.sysconf("SC_CLK_TCK")

    before = used()
    time.sleep(seconds)
    return (used() - before) / seconds


def main() -> None:
    set_up_namespaces()
    serve(Bench())


def report() -> bool:
    bench = Child("the benchmark", "drift", sandbox_command())
    try:
        bench.call("open", on_abilene(FLOWS, scale=10))
        (watching, stopped), mending = bench.call("cost"), bench.call("mending")
    finally:
        bench.close()
    print(
        f"watching {FLOWS} flows for drift: {watching:.1%} of a core, and {stopped:.1%} with the controller stopped; "
        f"{watching - stopped:.1%} (target: at most {MOST_COST:.0%})"
    )
    for damage, seconds in mending.items():
        print(f"mending {damage}: {seconds:.2f} s (target: at most {MOST_SECONDS})")
    return watching - stopped <= MOST_COST and max(mending.values()) <= MOST_SECONDS


if __name__ == "__main__":
    raise SystemExit(not report())
