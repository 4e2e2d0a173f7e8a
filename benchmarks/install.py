"""How long 10,000 flows take to install on Abilene's twelve empty switches. Needs root.

Ours runs from a finished allocation to the last barrier reply. The baseline, on the same switches, is handed the
finished rules and meters: it builds an os-ken message for each, calls `send_msg`, and ends with one barrier a
switch. Times are wall times, the median of alternating turns. Both must leave the same tables on the switches.
Then ours is timed again with a queue for each flow.

Usage: python benchmarks/install.py
"""

from __future__ import annotations

import gc
import time
from dataclasses import replace
from statistics import median

from many_flows import on_abilene, selectors_of

from fairmeter import Scenario
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.system.rpc import Child, serve

FLOWS, REPEATS, TARGET, QUEUE_TARGET = 10_000, 3, 2, 3


class Bench:
    """Lives in the sandbox, with the controller in its own process so that it can reach the channel."""

    def open(self, scenario: Scenario) -> None:
        from fairmeter.controller._engine import Engine
        from fairmeter.controller._intent import Intent
        from fairmeter.controller._listener import Listener
        from fairmeter.controller._queues._shaping import Shaper
        from fairmeter.controller._rules._compile import compile_tables
        from fairmeter.controller._rules._tables import Tables
        from fairmeter.controller._switches._runtime import start_app
        from fairmeter.lab._testbed._own_network import OPENFLOW_PORT, build_testbed

        engine = Engine()  # it gets no intent, so it only keeps the connections
        start_app("fairmeter.controller._app", Listener("127.0.0.1", OPENFLOW_PORT), engine=engine)
        self.testbed = build_testbed(scenario.network, scenario.network.switches, "auto", Shaper(0.01))
        fabric = self.testbed.fabric
        selectors = selectors_of(scenario)
        self.channel, self.intent = engine.channel, Intent(scenario, fabric, selectors)
        self.wanted, _ = compile_tables(scenario.allocate(), fabric, selectors, Tables())
        deadline = time.monotonic() + 30
        while self.channel.connected != fabric.names.keys():
            assert time.monotonic() < deadline, "the switches did not connect"
            time.sleep(0.05)

    def exchange(self, build) -> None:
        answers = self.channel.exchange(dict.fromkeys(self.intent.fabric.names, build))
        assert all(answer.confirmed and not answer.errors for answer in answers.values())

    def clear(self) -> None:
        from fairmeter.controller._switches._runtime import ofp, parser

        self.exchange(
            lambda switch: [
                parser.OFPFlowMod(switch, command=ofp.OFPFC_DELETE, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY),
                parser.OFPMeterMod(switch, ofp.OFPMC_DELETE, meter_id=ofp.OFPM_ALL),
            ]
        )
        gc.collect()

    def holds_what_is_wanted(self) -> bool:
        from fairmeter.controller._switches._installer import Installer

        reader = Installer(self.channel)
        return not reader.read_switches(self.intent.fabric.names) and reader.installed == self.wanted

    def ours(self, mode: str = "meter") -> tuple[float, int]:
        from fairmeter.controller._enforce import enforce
        from fairmeter.controller._queues import Device, QdiscManager, Shaper
        from fairmeter.controller._switches._installer import Installer

        allocation, installer = self.intent.scenario.allocate(), Installer(self.channel)
        self.testbed.shape(Shaper(0.01), {})
        qdiscs, intent = QdiscManager(), replace(self.intent, enforce=mode, shaped=self.testbed.shaped)
        self.clear()
        start = time.monotonic()
        qdiscs.survey(intent, {port: Device(*each) for port, each in self.channel.devices().items()}, again=True)
        outcome = enforce(installer, qdiscs, allocation, intent, set())
        elapsed = time.monotonic() - start
        assert not (outcome.errors or outcome.pending or outcome.away)
        assert len(qdiscs.installer.installed.queues) == (FLOWS if mode == "queue" else 0)
        return elapsed, installer.sent

    def queued(self) -> tuple[float, int]:
        return self.ours("queue")

    def baseline(self) -> tuple[float, int]:
        from fairmeter.controller._switches._runtime import ofp, parser

        switches, meters, rules = self.channel._datapaths, self.wanted.meters.values(), self.wanted.rules.values()
        flags = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
        self.clear()
        start = time.monotonic()
        for (dpid, number), rate, burst in meters:
            switch, bands = switches[dpid], [parser.OFPMeterBandDrop(rate, burst)]
            switch.send_msg(parser.OFPMeterMod(switch, ofp.OFPMC_ADD, flags, number, bands))
        for (dpid, priority, fields), cookie, output, label, meter in rules:
            instructions = [parser.OFPInstructionMeter(meter)] if meter else []
            if output:
                actions = [parser.OFPActionSetField(eth_src=label)] if label else []
                actions.append(parser.OFPActionOutput(output))
                instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
            switch, match = switches[dpid], parser.OFPMatch(**dict(fields))
            switch.send_msg(
                parser.OFPFlowMod(switch, cookie=cookie, priority=priority, match=match, instructions=instructions)
            )
        self.exchange(lambda switch: [])
        return time.monotonic() - start, len(meters) + len(rules)


def main() -> None:
    set_up_namespaces()
    serve(Bench())


def report() -> bool:
    bench = Child("the benchmark", "install", sandbox_command())
    turns = {"ours": [], "baseline": [], "queued": []}
    try:
        bench.call("open", on_abilene(FLOWS, scale=100))
        for turn in range(REPEATS):
            for side, rows in turns.items():
                rows.append(bench.call(side))
                assert turn or side == "queued" or bench.call("holds_what_is_wanted"), (
                    f"{side} left other tables than those compiled"
                )
    finally:
        bench.close()
    (ours, messages), (bare, bare_messages), (queued, _) = (
        map(median, zip(*rows, strict=True)) for rows in turns.values()
    )
    print(
        f"installing {FLOWS} flows: {ours:.2f} s, {messages} messages; a bare os-ken loop {bare:.2f} s, "
        f"{bare_messages} messages; {ours / bare:.2f} times the baseline (target: at most {TARGET})"
    )
    print(f"with their queues: {queued:.2f} s; {queued / ours:.2f} times meters alone (target: at most {QUEUE_TARGET})")
    return ours / bare <= TARGET and queued / ours <= QUEUE_TARGET and messages == bare_messages


if __name__ == "__main__":
    raise SystemExit(not report())
