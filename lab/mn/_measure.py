"""Runs a scenario's traffic on a user's network."""

from __future__ import annotations

import threading
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._problem import Problem
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._fabric import Selector
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._machine._calibration import calibrate
from fairmeter.lab._machine._kernels import Kernel
from fairmeter.lab._planning import RunPlan, plan_run
from fairmeter.lab._runner import ScenarioRunner
from fairmeter.lab._settings import Settings
from fairmeter.lab._traffic._flow_plans import FlowPlan, link_sizing_for
from fairmeter.lab._traffic._traffic import Traffic
from fairmeter.lab.mn._network._attached import AttachedNetwork
from fairmeter.lab.mn._network._hosts import prime_arp, require_no_router, require_routes
from fairmeter.lab.mn._senders import Senders

_POLL_INTERVAL = 0.25  # seconds


def measure(
    network: AttachedNetwork,
    client: ControllerClient,
    scenario: Scenario,
    selectors: Mapping[str, Selector],
    settings: Settings,
) -> Result:
    """Run a scenario's traffic, and return the result. The caller must send its own intent again afterwards.

    `selectors` are what the user has narrowed some flows to, by name.
    """
    if not network.testbed.has_netem:
        raise PrerequisiteError(
            "this kernel has no netem, so the links lack the delay or loss that they state, and nothing is measured; "
            "run it with `fairmeter mn --kernel guest`"
        )
    access = network.state.wiring.access
    for ends in dict.fromkeys((flow.src, flow.dst) for flow in scenario.flows):
        require_routes(access, *ends)
        require_no_router(access, *ends)
    has_other_rules = settings.forwarding == "existing" or bool(client.status.foreign)
    senders = Senders(scenario.flows, selectors, network.testbed.endpoints, has_other_rules=has_other_rules)
    scenario = replace(scenario, flows=senders.flows, warnings=(*scenario.warnings, *senders.notes))
    if senders.has_fixed_ports:
        if settings.source == "iperf3":
            note = "a flow that is narrowed to a port is sent by the built-in source, not by iperf3"
            scenario = replace(scenario, warnings=(*scenario.warnings, note))
        else:
            settings = replace(settings, source="builtin")
    if settings.forwarding == "existing":
        prime_arp(access, ((flow.src, flow.dst) for flow in scenario.flows))
        client.require_enforced(for_switches=False)
    # iperf3 keeps its host's shaper full, and would so make up for what the host's link loses.
    lossy = network.lossy_hosts & {flow.src for flow in scenario.flows if flow.protocol == "udp"}
    if lossy:
        if settings.source == "iperf3":
            raise InputError(f"the link of {min(lossy)} has loss, so UDP from there needs source=builtin, not iperf3")
        settings = replace(settings, source="builtin")
    run_plan = plan_run(scenario, settings, calibrate(Kernel(), network.testbed.datapath))
    _, cut_off = network.testbed.read_link_states()
    run_plan = run_plan._replace(flow_plans=senders.complete(_connectable(run_plan, cut_off)))
    interrupted = threading.Event()
    # In a thread, so that Ctrl-C cannot land between starting a process and noting it.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_run, network, client, run_plan, senders, interrupted).result()
        finally:
            interrupted.set()


def _connectable(run_plan: RunPlan, cut_off: Collection[str]) -> list[FlowPlan]:
    """Return the flows' plans, with no streams for a flow whose hosts cannot reach each other now."""
    scenario = run_plan.scenario
    links = tuple(replace(link, directed=False) for link in scenario.network.links)
    flows = tuple(replace(flow, path=None) for flow in scenario.flows)
    routing = Problem(replace(scenario.network, links=links), flows).routing
    plans = []
    for number, plan in enumerate(run_plan.flow_plans):
        connected = routing.paths_of(number) and plan.flow.src not in cut_off and plan.flow.dst not in cut_off
        plans.append(plan if connected else replace(plan, subflows=0, max_subflows=0))
    return plans


def _run(
    network: AttachedNetwork,
    client: ControllerClient,
    run_plan: RunPlan,
    senders: Senders,
    interrupted: threading.Event,
) -> Result:
    with network.measuring(link_sizing_for(run_plan.flow_plans, run_plan.settings)):
        traffic = Traffic(network.testbed.endpoints, run_plan.settings, senders.taken_ports)
        try:
            runner = ScenarioRunner(client, run_plan, traffic)
            runner.start()
        except BaseException:
            traffic.close()
            raise
        now, end = runner.clock()
        while now < end and not interrupted.wait(min(_POLL_INTERVAL, end - now)):
            now, end = runner.clock()
        return runner.finish()
