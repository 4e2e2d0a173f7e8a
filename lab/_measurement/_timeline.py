"""Measures the figures that cover a run's whole timeline: how much demand was satisfied, and what changed paths."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from fairmeter._arrays import Floats
from fairmeter._phase_figures import PhaseLog
from fairmeter._problem import Routing
from fairmeter._result import PhaseFigures
from fairmeter.lab._measurement._figures import RunRecord
from fairmeter.lab._measurement._history import Phase
from fairmeter.lab._measurement._recording import Window
from fairmeter.lab._measurement._whole_run import WholeRun


def measure_timeline(record: RunRecord, run: WholeRun) -> PhaseFigures:
    """Return the figures of every phase.

    Rates are the receivers', over all of a phase, so outages count. Only the first is measured after its warm-up.
    """
    index = {name: number for number, name in enumerate(record.plans)}
    log = PhaseLog(len(index), run.periods[0].phase.scenario.network.switch_arcs)
    for phase, end, steady in run.periods:
        sending = phase.scenario.flows
        numbers = np.array([index[flow.name] for flow in sending], dtype=np.intp)
        window = max(phase.start, run.window[0]), end
        rates = np.array([sum(_subflow_rates(record, flow.name, window).values()) for flow in sending], dtype=float)
        routing, path_rates = _measure_paths(record, phase, steady or window)
        log.add((phase.start, end), numbers, routing, _if_known(path_rates), _if_known(rates))
    return log.figures()


def _subflow_rates(record: RunRecord, name: str, window: Window) -> defaultdict[int, float]:
    """Return what arrived of each of a flow's subflows, in Mbit/s, or NaN if its receiver did not report."""
    rates: defaultdict[int, float] = defaultdict(float)
    for reception in record.receptions[name]:
        rates[reception.subflow] = reception.wire_bytes.mbps(window) if reception.until >= window[1] else np.nan
    return rates


def _measure_paths(record: RunRecord, phase: Phase, window: Window) -> tuple[Routing, Floats]:
    """Return the paths that were installed in a window, and what arrived over each."""
    names = [flow.name for flow in phase.scenario.flows]
    subflows = record.history.mean_status(names, window).subflows
    path_rates: list[float] = []
    for name in names:
        arrived = _subflow_rates(record, name, window)
        path_rates += [arrived[subflow.number] for subflow in subflows[name]]
    paths = ([subflow.path.arcs for subflow in subflows[name]] for name in names)
    return Routing.from_paths(phase.scenario.problem(), paths), np.array(path_rates, dtype=float)


def _if_known(rates: Floats) -> Floats | None:
    return None if np.isnan(rates).any() else rates
