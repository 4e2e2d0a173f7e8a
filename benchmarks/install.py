"""How long 10,000 flows take to install on Abilene's twelve empty switches. Needs root.

The controller is timed from a finished allocation to the last barrier reply. The baseline, on the same switches, is
handed the finished rules and meters: it builds an os-ken message for each, calls `send_msg`, and ends with one barrier
for each switch. Both must leave the same tables, with as many messages. Then the controller is timed again, shaping
the ports and giving each flow a queue. Times are wall times, and medians of alternating runs.

Usage: python benchmarks/install.py
"""

from __future__ import annotations

import gc
import time
from contextlib import closing
from dataclasses import replace
from statistics import median

from many_flows import on_abilene, selectors_of

from fairmeter import Scenario
from fairmeter.controller._engine import Engine
from fairmeter.controller._install import install_allocation
from fairmeter.controller._intent import Intent
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._openflow._installer import Installer
from fairmeter.controller._openflow._messages import METER_FLAGS
from fairmeter.controller._openflow._runtime import ofp, parser, start_app
from fairmeter.controller._qdiscs._manager import Device, QdiscManager
from fairmeter.controller._qdiscs._shaping import LinkSizing
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._tables import Tables
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.lab._testbed._build import OPENFLOW_PORT, build_testbed
from fairmeter.system.rpc import Child, serve

FLOWS = 10_000
REPEATS = 3
CONNECT_TIMEOUT = 30  # seconds


class InstallBenchmark:
    """Runs in the sandbox, in one process with the controller so that it can reach the channel."""

    def start(self, scenario: Scenario) -> None:
        engine = Engine()  # it is not started, so it only keeps the connections
        start_app("fairmeter.controller._app", ListenAddress("127.0.0.1", OPENFLOW_PORT), engine=engine)
        self.testbed = build_testbed(scenario.network, scenario.network.switches, "auto", LinkSizing(0.01))
        fabric = self.testbed.fabric
        self.channel = engine.channel
        self.intent = Intent(scenario, fabric, selectors_of(scenario))
        self.wanted, _ = compile_tables(scenario.allocate(), fabric, self.intent.selectors, Tables())
        deadline = time.monotonic() + CONNECT_TIMEOUT
        while self.channel.connected != fabric.names.keys():
            assert time.monotonic() < deadline, "the switches did not connect"
            time.sleep(0.05)

    def time_controller(self, mode: str) -> float:
        """Install the flows as the engine does under `enforce: mode`. Returns the seconds that it took."""
        allocation = self.intent.scenario.allocate()
        intent = replace(self.intent, enforce=mode)
        devices = {port: Device(name, mac) for port, (name, mac) in self.channel.devices().items()}
        installer = Installer(self.channel)
        qdiscs = QdiscManager()
        qdiscs.withdraw(intent, devices)
        self._clear_tables()

        start = time.monotonic()
        qdiscs.reconcile_ports(intent, devices, reread=True)
        report = install_allocation(installer, qdiscs, allocation, intent, set())
        seconds = time.monotonic() - start

        assert not (report.errors or report.pending or report.disconnected), report.errors
        assert installer.sent == len(self.wanted.rules) + len(self.wanted.meters)
        assert len(qdiscs.installer.installed.queues) == (FLOWS if mode == "queue" else 0)
        return seconds

    def time_baseline(self) -> float:
        """Send the compiled tables with nothing but os-ken. Returns the seconds that it took."""
        switches = self.channel._datapaths
        self._clear_tables()
        start = time.monotonic()
        for (dpid, meter_id), rate, burst in self.wanted.meters.values():
            switch = switches[dpid]
            bands = [parser.OFPMeterBandDrop(rate, burst)]
            switch.send_msg(parser.OFPMeterMod(switch, ofp.OFPMC_ADD, METER_FLAGS, meter_id, bands))
        for (dpid, priority, fields), cookie, output, label, meter in self.wanted.rules.values():
            instructions = [parser.OFPInstructionMeter(meter)] if meter else []
            if output:
                actions = [parser.OFPActionSetField(eth_src=label)] if label else []
                actions.append(parser.OFPActionOutput(output))
                instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
            switch = switches[dpid]
            match = parser.OFPMatch(**dict(fields))
            switch.send_msg(
                parser.OFPFlowMod(switch, cookie, priority=priority, match=match, instructions=instructions)
            )
        self._send_to_all(lambda switch: [])  # the barriers
        return time.monotonic() - start

    def check_tables(self) -> int:
        """Assert that the switches hold the compiled tables. Returns the number of their entries."""
        reader = Installer(self.channel)
        assert not reader.read_switches(self.intent.fabric.names)
        assert reader.installed == self.wanted, "the switches have other tables than those compiled"
        return len(self.wanted.rules) + len(self.wanted.meters)

    def _send_to_all(self, build) -> None:
        replies = self.channel.exchange(dict.fromkeys(self.intent.fabric.names, build))
        assert all(reply.confirmed and not reply.errors for reply in replies.values())

    def _clear_tables(self) -> None:
        self._send_to_all(
            lambda switch: [
                parser.OFPFlowMod(switch, command=ofp.OFPFC_DELETE, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY),
                parser.OFPMeterMod(switch, ofp.OFPMC_DELETE, meter_id=ofp.OFPM_ALL),
            ]
        )
        gc.collect()


def main() -> None:
    """Serve the benchmark, in the sandbox."""
    set_up_namespaces()
    serve(InstallBenchmark())


def report() -> None:
    policing = []
    baseline = []
    shaping = []
    with closing(Child("the benchmark", "install", sandbox_command())) as child:
        child.call("start", on_abilene(FLOWS, scale=100))
        for _ in range(REPEATS):
            policing.append(child.call("time_controller", "meter"))
            messages = child.call("check_tables")
            baseline.append(child.call("time_baseline"))
            child.call("check_tables")
            shaping.append(child.call("time_controller", "queue"))
    print(f"installing {FLOWS} flows, in {messages} messages:")
    print(f"  a bare os-ken loop: {median(baseline):.2f} s")
    print(f"  with meters: {median(policing):.2f} s")
    print(f"  with meters and queues: {median(shaping):.2f} s")


if __name__ == "__main__":
    report()
