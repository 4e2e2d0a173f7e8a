"""How long rerouting takes after a link of Abilene fails, and the outage that receivers see. Needs root.

Rerouting is timed from the port going down to the last barrier reply. The baseline, on the same switches, is one
allocation plus the same changes sent at once under one barrier, in no safe order. Times are wall times, and medians.

Usage: python benchmarks/repair.py
"""

from __future__ import annotations

import fcntl
import math
import socket
import struct
import time
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median

from fairmeter import Event, Scenario
from fairmeter.controller._engine import Engine
from fairmeter.controller._intent import Intent
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._openflow._messages import encode
from fairmeter.controller._openflow._runtime import start_app
from fairmeter.controller._qdiscs._shaping import LinkSizing
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._diff import Change, diff
from fairmeter.lab import Settings, run
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.lab._testbed._build import OPENFLOW_PORT, build_testbed
from fairmeter.system.rpc import Child, serve
from fairmeter.topos import load_scenario

EXAMPLES = Path(__file__).parent.parent / "examples"
LINK = ("DNVRng", "KSCYng")
REPEATS = 7
TIMEOUT = 30  # seconds
SIOCSIFFLAGS = 0x8914
IFF_UP = 0x1
IFF_BROADCAST_MULTICAST = 0x1002


class RerouteBenchmark:
    """Runs in the sandbox, in one process with the controller so that it can reach the channel."""

    def start(self, scenario: Scenario) -> None:
        network = scenario.network
        self.engine = Engine()
        self.engine.start()
        start_app("fairmeter.controller._app", ListenAddress("127.0.0.1", OPENFLOW_PORT), engine=self.engine)
        testbed = build_testbed(network, network.switches, "auto", LinkSizing(0.01))
        self.intent = Intent(scenario, testbed.fabric, shaping=testbed.shaping)
        self.engine.submit(self.intent, 1)
        self._wait_for(lambda status: status.serial and not status.disconnected)
        self.after_failure = replace(scenario, events=[Event(0, link_down=LINK)]).at(0)
        link = next(number for number, link in enumerate(self.after_failure.network.links) if not link.up)
        self.device = testbed.devices[2 * link]

    def time_controller(self) -> tuple[float, int]:
        """Fail the link, and restore it. Returns the seconds and the messages that the failure took to handle."""
        sent_before = self.engine._installer.sent
        self._set_link(up=False)
        failed_at = time.monotonic()
        status = self._wait_for(lambda status: status.links_down)
        self._set_link(up=True)
        self._wait_for(lambda status: not status.links_down)
        self._wait_until_idle()
        return status.time - min(failed_at, status.triggered_at), status.changes - sent_before

    def time_baseline(self) -> tuple[float, float, int]:
        """Make the same changes, and undo them. Returns the seconds to allocate and to send, and the messages."""
        installed = self.engine._installer.installed
        network = self.after_failure.network.scaled(1 - self.intent.headroom)
        scenario = replace(self.after_failure, network=network)
        start = time.monotonic()
        allocation = scenario.allocate()
        allocating = time.monotonic() - start
        wanted, _ = compile_tables(allocation, self.intent.fabric, {}, installed)
        changes = [change for stage in diff(installed, wanted, {}).stages for change in stage]
        undo = diff(wanted, installed, {})
        sending = self._send_at_once(changes)
        self._send_at_once([change for stage in (*undo.stages, undo.garbage) for change in stage])
        self._wait_until_idle()
        return allocating, sending, len(changes)

    def _send_at_once(self, changes: list[Change]) -> float:
        batches = defaultdict(list)
        for change in changes:
            batches[change.dpid].append(change)

        def build(switch):
            return [encode(switch, change) for change in batches[switch.id]]

        start = time.monotonic()
        replies = self.engine.channel.exchange(dict.fromkeys(batches, build))
        assert all(reply.confirmed and not reply.errors for reply in replies.values())
        return time.monotonic() - start

    def _set_link(self, *, up: bool) -> None:
        """Set the interface's state by a system call, since starting `ip` takes about as long as rerouting."""
        flags = IFF_BROADCAST_MULTICAST | IFF_UP if up else IFF_BROADCAST_MULTICAST
        with socket.socket() as handle:
            fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", self.device.encode(), flags))

    def _wait_for(self, condition):
        status = self.engine.status
        while not condition(status):
            status = self.engine.next_status(status.serial, TIMEOUT)
        return status

    def _wait_until_idle(self) -> None:
        while self.engine._installer.next_cleanup < math.inf:  # until unused labels are gone
            time.sleep(0.1)
        time.sleep(0.1)
        self.engine.read_meters()  # waits for a deletion that is still under way
        time.sleep(0.1)


def main() -> None:
    """Serve the benchmark, in the sandbox."""
    set_up_namespaces()
    serve(RerouteBenchmark())


def report_rerouting() -> None:
    scenario = load_scenario(EXAMPLES / "abilene.yaml")
    with closing(Child("the benchmark", "repair", sandbox_command())) as child:
        child.call("start", scenario)
        rows = [(*child.call("time_controller"), *child.call("time_baseline")) for _ in range(REPEATS)]
    rerouting, messages, allocating, sending, bare_messages = map(median, zip(*rows, strict=True))
    print(f"rerouting {len(scenario.flows)} flows: {1000 * rerouting:.1f} ms, {messages} messages")
    print(f"  one allocation: {1000 * allocating:.1f} ms; {bare_messages} bare messages: {1000 * sending:.1f} ms")


def report_outages() -> None:
    for name, enforce in product(("abilene.yaml", "link-failure.yaml"), ("meter", "queue")):
        scenario = replace(load_scenario(EXAMPLES / name), events=[Event(4, link_down=LINK)])
        result = run(scenario, Settings(duration=9, enforce=enforce))
        (event,) = result.events
        print(
            f"with {len(result.flows)} flows running under {enforce} (valid: {result.valid}): installed after "
            f"{1000 * event.installed_after:.0f} ms, longest outage at a receiver {1000 * event.outage:.0f} ms"
        )


if __name__ == "__main__":
    report_rerouting()
    report_outages()
