"""A run's trial, on a user's network."""

from __future__ import annotations

import threading
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from fairmeter._problem import Problem
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.lab._fit import Preparation, prepare
from fairmeter.lab._keeper import Control
from fairmeter.lab._settings import Settings
from fairmeter.lab._testbed._user_shaping import Site
from fairmeter.lab._traffic._flow_plans import FlowPlan, mean_frame
from fairmeter.lab._traffic._traffic import Traffic
from fairmeter.lab._trial import Trial


def measure(site: Site, control: Control, scenario: Scenario, settings: Settings, cut_off: Collection[str]) -> Result:
    """Run a scenario's traffic. The hosts that are `cut_off` have their link down."""
    preparation = prepare(scenario, settings)
    preparation = preparation._replace(plans=_connectable(preparation, cut_off))
    interrupted = threading.Event()
    # In a thread, so that Ctrl-C cannot land between starting a process and noting it.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_run, site, control, preparation, interrupted).result()
        finally:
            interrupted.set()


def _connectable(preparation: Preparation, cut_off: Collection[str]) -> list[FlowPlan]:
    """The plans, with no streams for a flow whose hosts cannot reach each other now."""
    scenario = preparation.scenario
    wires = replace(scenario.network, links=tuple(replace(link, directed=False) for link in scenario.network.links))
    routing = Problem(wires, tuple(replace(flow, path=None) for flow in scenario.flows)).routing
    return [
        plan
        if routing.paths_of(number) and plan.flow.src not in cut_off and plan.flow.dst not in cut_off
        else replace(plan, lanes=0, most_lanes=0)
        for number, plan in enumerate(preparation.plans)
    ]


def _run(site: Site, control: Control, preparation: Preparation, interrupted: threading.Event) -> Result:
    scenario, settings, plans = preparation
    with site.measuring(mean_frame(plans)) as testbed:
        traffic = Traffic(testbed.endpoints, settings)
        try:
            trial = Trial(testbed, control, scenario, settings, plans, traffic)
            trial.start()
        except BaseException:
            traffic.close()
            raise
        interrupted.wait(settings.duration - trial.elapsed())
        return trial.finish()
