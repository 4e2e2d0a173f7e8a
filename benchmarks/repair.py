"""How long a link failure on Abilene takes to repair, and the outage that receivers see. Needs root.

The repair runs from the port going down to the last barrier reply. The baseline, on the same switches, is one
allocation plus the same changes sent at once under one barrier, with no regard for order.

Usage: python benchmarks/repair.py
"""

from __future__ import annotations

import fcntl
import socket
import struct
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median

from fairmeter import Event, Scenario
from fairmeter.lab import Settings, run
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.system.rpc import Child, serve
from fairmeter.topos import load_scenario

EXAMPLES = Path(__file__).parent.parent / "examples"
LINK, REPEATS, TARGET = ("DNVRng", "KSCYng"), 7, 2
SIOCSIFFLAGS, UP_FLAGS = 0x8914, 0x1003


class Bench:
    """Lives in the sandbox, with the controller in its own process so that it can reach the channel."""

    def open(self, scenario: Scenario) -> None:
        from fairmeter.controller._engine import Engine
        from fairmeter.controller._intent import Intent
        from fairmeter.controller._listener import Listener
        from fairmeter.controller._queues._shaping import Shaper
        from fairmeter.controller._switches._runtime import start_app
        from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed

        network = scenario.network
        self.engine = Engine()
        self.engine.start()
        start_app("fairmeter.controller._app", Listener("127.0.0.1", OPENFLOW_PORT), engine=self.engine)
        testbed = build_testbed(network, network.switches, "auto", Shaper(0.01))
        self.intent = Intent(scenario, testbed.fabric)
        self.engine.submit(self.intent, 1)
        status = self.follow(0, 30)
        while status.disconnected:
            status = self.follow(status.passes, 30)
        self.failed = replace(scenario, events=[Event(0, link_down=LINK)]).at(0)
        self.number = next(n for n, link in enumerate(self.failed.network.links) if not link.up)
        self.device = testbed.devices[2 * self.number]

    def follow(self, passes: int, timeout: float):
        return self.engine.next_status(passes, timeout)

    def set_link(self, up: bool) -> tuple[float, int]:
        """The time that the controller takes to follow, and its messages."""
        status, sent = self.follow(-1, 0), self.engine._installer.sent
        with socket.socket() as handle:
            fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", self.device.encode(), UP_FLAGS & ~(not up)))
        changed = time.monotonic()
        while bool(status.down) == up:
            status = self.follow(status.passes, 5)
        return status.time - min(changed, status.noticed), status.changes - sent

    def repair(self) -> tuple[float, int]:
        figures = self.set_link(up=False)
        self.set_link(up=True)
        self.rest()
        return figures

    def rest(self) -> None:
        while self.engine._installer.next_cleanup < float("inf"):  # until unused labels are gone
            time.sleep(0.1)
        time.sleep(0.1)
        self.engine.counters()  # waits for a deletion that is still under way
        time.sleep(0.1)

    def baseline(self) -> tuple[float, float, int]:
        from fairmeter.controller._rules._compile import compile_tables
        from fairmeter.controller._rules._diff import diff
        from fairmeter.controller._switches._messages import encode

        def send(changes):
            own = {dpid: [change for change in changes if change.dpid == dpid] for dpid in fabric.names}
            start = time.monotonic()
            answers = self.engine.channel.exchange(
                {dpid: lambda switch: [encode(switch, each) for each in own[switch.id]] for dpid in own if own[dpid]}
            )
            assert all(answer.confirmed and not answer.errors for answer in answers.values())
            return time.monotonic() - start

        fabric, installed = self.intent.fabric, self.engine._installer.installed
        usable = replace(self.failed, network=self.failed.network.scaled(1 - self.intent.headroom))
        start = time.monotonic()
        allocation = usable.allocate()
        allocating = time.monotonic() - start
        wanted, _ = compile_tables(allocation, fabric, {}, installed)
        forth, back = diff(installed, wanted, {}), diff(wanted, installed, {})
        changes = [change for stage in forth.stages for change in stage]
        sending = send(changes)
        send([change for stage in (*back.stages, back.garbage) for change in stage])
        self.rest()
        return allocating, sending, len(changes)


def main() -> None:
    set_up_namespaces()
    serve(Bench())


def report() -> bool:
    scenario = load_scenario(EXAMPLES / "abilene.yaml")
    bench = Child("the benchmark", "repair", sandbox_command())
    try:
        bench.call("open", scenario)
        rows = [(*bench.call("repair"), *bench.call("baseline")) for _ in range(REPEATS)]
    finally:
        bench.close()
    repair, messages, allocating, sending, bare_messages = map(median, zip(*rows, strict=True))
    ratio = repair / (allocating + sending)
    print(
        f"repair of {len(scenario.flows)} flows: {1000 * repair:.1f} ms, {messages} messages; one allocation "
        f"{1000 * allocating:.1f} ms and {bare_messages} bare messages {1000 * sending:.1f} ms; "
        f"{ratio:.2f} times the baseline (target: at most {TARGET})"
    )
    for name, enforce in product(("abilene.yaml", "link-failure.yaml"), ("meter", "queue")):
        loaded = replace(load_scenario(EXAMPLES / name), events=[Event(4, link_down=LINK)])
        result = run(loaded, Settings(duration=9, enforce=enforce))
        (event,) = result.events
        print(
            f"with {len(result.flows)} flows running under {enforce} (valid: {result.valid}): installed after "
            f"{1000 * event.installed_after:.0f} ms, longest outage at a receiver {1000 * event.outage:.0f} ms"
        )
    return ratio <= TARGET


if __name__ == "__main__":
    raise SystemExit(not report())
