"""`--test fairmeter`, and the measuring that it shares with the prompt."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError, RunError, name_some
from fairmeter._files import check_writable
from fairmeter._model import Flow, parse_number, parse_time
from fairmeter._results import RESULT_FILE, FlowResult, Result
from fairmeter.lab import Enforcer
from fairmeter.lab.mn._plugin._net import enforcer_of, starter
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.report._result_table import result_table
from fairmeter.report._terminal import stderr, stdout, warn

_FEW_HOSTS = 10
_TIMING = 0.01  # seconds by which a receiver may misplace each end of a window
_MOST_BLUR = 0.05
_TOLERANCES = {"udp": 0.02, "tcp": 0.05}


def measure_and_show(enforcer: Enforcer, duration: object, out: object, flows: Sequence[Flow] | None = None) -> Result:
    """Measure, print the table that `run` prints, and write the result into the folder `out`, if there is one."""
    seconds = None if duration is None else parse_time(duration)
    scenario = enforcer.scenario
    if not (scenario.flows or flows):
        raise InputError("there are no flows to measure; see `help flow`")
    folder = None if out is None else Path(str(out)).expanduser()
    if folder:
        if (folder / RESULT_FILE).exists():
            raise InputError(f"{folder / RESULT_FILE} already exists; choose another folder")
        check_writable(folder / RESULT_FILE, overwrite=False)
    count = len(flows or scenario.flows)
    stderr().print(f"{scenario.policy}: measuring {count} flow{'s' * (count != 1)}")
    result = enforcer.measure(seconds, flows=flows)
    for text in result.notes:
        if text not in scenario.warnings:
            warn(text)
    stdout().print(result_table(result), soft_wrap=True)
    if starter.request is None and any(" --" in text for text in (*result.notes, *result.problems)):
        stderr().print("Plain mn takes such an option as a key, as in --controller fairmeter,scale=0.5")
    if folder:
        stderr().print(f"wrote {result.save(folder)}", soft_wrap=True)
    return result


def enforcement_check(net: Any, *plain: object, **named: object) -> None:
    """Measure the flows, or else some of our own, and end `mn` with 1 unless each got its allocation."""
    with exiting_on_error(net):
        given = dict(zip(["duration"], plain, strict=False)) | named
        if len(plain) > 1 or given.keys() - {"duration", "tolerance", "out"}:
            raise InputError("--test fairmeter: it takes duration=SECONDS, tolerance=SHARE and out=DIR")
        tolerance = parse_number(given["tolerance"]) if "tolerance" in given else None
        enforcer = enforcer_of(net)
        flows = None if enforcer.scenario.flows else trial_flows(enforcer)
        result = measure_and_show(enforcer, given.get("duration"), given.get("out"), flows)
        if fault := fault_in(result, tolerance):
            raise RunError(f"the enforcement check failed: {fault}")
        stdout().print("The enforcement check passed.", style="green")


def trial_flows(enforcer: Enforcer) -> list[Flow]:
    """All pairs of a few hosts; of many, each to the one half-way round. Pairs that nothing limits are left out."""
    hosts = enforcer.scenario.network.hosts
    half = len(hosts) // 2
    pairs = permutations(hosts, 2) if len(hosts) <= _FEW_HOSTS else zip(hosts, hosts[half:] + hosts[:half], strict=True)
    flows = [
        Flow(f"{one.name}→{other.name}", one.name, other.name)
        for one, other in pairs
        if (one.switch != other.switch or one.capacity or other.capacity) and enforcer.can_join(one.name, other.name)
    ]
    if not flows:
        raise InputError("--test fairmeter: no two hosts have a link with a capacity between them")
    return flows


def fault_in(result: Result, tolerance: float | None) -> str | None:
    """Why a result does not show enforcement, if it does not."""
    if not result.valid:
        return "the measurement is not valid"
    if not any(flow.allocated_mbps for flow in result.flows):
        return f"under {result.policy} no flow has a meter"

    def is_off(flow: FlowResult) -> bool:
        if flow.error is None:
            return flow.measured_mbps != 0
        return abs(flow.error) > (_TOLERANCES[flow.protocol] + _blur(flow) if tolerance is None else tolerance)

    off = [flow.name for flow in result.flows if is_off(flow)]
    return f"{name_some(off)} got more or less than the allocation, beyond the tolerance" if off else None


def _blur(flow: FlowResult) -> float:
    """The share of a flow's rate that its window cannot resolve: at each end a frame, and the clock's error."""
    if not (flow.window and flow.allocated_mbps):
        return 0.0
    frame_time = (flow.frame_bytes or 0) * 8 / (flow.allocated_mbps * 1e6)
    return min(2 * (frame_time + _TIMING) / (flow.window[1] - flow.window[0]), _MOST_BLUR)
