"""A run's trial, on a user's network."""

from __future__ import annotations

import threading
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from fairmeter._errors import InputError
from fairmeter._problems import Problem
from fairmeter._results import Result
from fairmeter._scenarios import Scenario
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._fit import RunPlan, fit
from fairmeter.lab._machine import Kernel, calibrate
from fairmeter.lab._runner import ScenarioRunner
from fairmeter.lab._settings import Settings
from fairmeter.lab._traffic import FlowPlan, Traffic, shaper_for
from fairmeter.lab.mn._network import AttachedNetwork, prime_arp, require_no_router, require_routes


def measure(site: AttachedNetwork, client: ControllerClient, scenario: Scenario, settings: Settings) -> Result:
    """Run a scenario's traffic."""
    for ends in dict.fromkeys((flow.src, flow.dst) for flow in scenario.flows):
        require_routes(site.reading.wiring.access, *ends)
        require_no_router(site.reading.wiring.access, *ends)
    if settings.forwarding == "existing":
        prime_arp(site.reading.wiring.access, ((flow.src, flow.dst) for flow in scenario.flows))
        client.require(for_switches=False)
    # iperf3 keeps its host's shaper full, and would so make up for what the host's link loses.
    if lossy := site.lossy_hosts & {flow.src for flow in scenario.flows if flow.protocol == "udp"}:
        if settings.source == "iperf3":
            raise InputError(f"the link of {min(lossy)} has loss, so UDP from there needs source=builtin, not iperf3")
        settings = replace(settings, source="builtin")
    fitted = fit(scenario, settings, calibrate(Kernel(), site.testbed.datapath))
    fitted = fitted._replace(plans=_connectable(fitted, site.testbed.read_link_states()[1]))
    interrupted = threading.Event()
    # In a thread, so that Ctrl-C cannot land between starting a process and noting it.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_run, site, client, fitted, interrupted).result()
        finally:
            interrupted.set()


def _connectable(fitted: RunPlan, cut_off: Collection[str]) -> list[FlowPlan]:
    """The plans, with no streams for a flow whose hosts cannot reach each other now."""
    scenario = fitted.scenario
    wires = replace(scenario.network, links=tuple(replace(link, directed=False) for link in scenario.network.links))
    routing = Problem(wires, tuple(replace(flow, path=None) for flow in scenario.flows)).routing
    return [
        plan
        if routing.paths_of(number) and plan.flow.src not in cut_off and plan.flow.dst not in cut_off
        else replace(plan, subflows=0, max_subflows=0)
        for number, plan in enumerate(fitted.plans)
    ]


def _run(site: AttachedNetwork, client: ControllerClient, fitted: RunPlan, interrupted: threading.Event) -> Result:
    with site.measuring(shaper_for(fitted.plans, fitted.settings)):
        traffic = Traffic(site.testbed.endpoints, fitted.settings)
        try:
            trial = ScenarioRunner(client, fitted, traffic)
            trial.start()
        except BaseException:
            traffic.close()
            raise
        now, end = trial.clock()
        while now < end and not interrupted.wait(min(0.25, end - now)):
            now, end = trial.clock()
        return trial.finish()
