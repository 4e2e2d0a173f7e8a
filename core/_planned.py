"""A result from the allocation alone, for comparisons that send no traffic."""

from __future__ import annotations

import platform
from contextlib import suppress
from datetime import datetime, timezone
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from fairmeter._fluid import first_starts, ideal_completions, predict_completions
from fairmeter._result import FlowResult, LinkResult, PathResult, Result
from fairmeter._scenario import Scenario

_NO_EVENTS_NOTE = (
    "events, starts and stops need traffic; this is the allocation for all flows at once, before any event"
)
_PREDICTED_NOTE = (
    "completion times are predicted, with every start and event; rates are the allocation for all flows at once"
)


def planned_result(scenario: Scenario) -> Result:
    """Allocate without traffic, and return that as a result with `traffic=False`: no headroom, nothing measured."""
    allocation = scenario.allocate()
    document = allocation.to_dict()
    predicted = predict_completions(scenario)
    ideal = ideal_completions(scenario)
    starts = first_starts(scenario)
    notes = [*scenario.warnings, *allocation.warnings]
    if predicted:
        notes.append(_PREDICTED_NOTE)
    elif scenario.events or any(flow.start or flow.stop is not None for flow in scenario.flows):
        notes.append(_NO_EVENTS_NOTE)
    flows = [
        FlowResult(
            name=flow.name,
            src=flow.src,
            dst=flow.dst,
            protocol=flow.protocol,
            allocated_mbps=share["rate_mbps"],
            offered_mbps=None,
            measured_mbps=None,
            goodput_mbps=None,
            paths=tuple(
                PathResult(nodes=path["nodes"], allocated_mbps=path["rate_mbps"], measured_mbps=None)
                for path in share["paths"]
            ),
            minimum_mbps=flow.minimum or None,
            reason=allocation.explain(flow.name),
            size_bytes=flow.size,
            start_s=starts[flow.name] if flow.size else None,
            predicted_completion_s=predicted.get(flow.name),
            ideal_completion_s=ideal.get(flow.name),
        )
        for flow, share in zip(scenario.flows, document["flows"], strict=True)
    ]
    links = [
        LinkResult(
            src=link["from"],
            dst=link["to"],
            capacity_mbps=link["capacity_mbps"],
            allocated_mbps=link["load_mbps"],
            measured_mbps=None,
            dropped_packets=None,
        )
        for link in document["links"]
    ]
    return Result(
        name=scenario.name,
        policy=scenario.policy,
        valid=True,
        problems=(),
        notes=tuple(notes),
        headroom=0.0,
        window=None,
        settings={},
        environment=_environment(),
        scenario=scenario.to_dict(),
        details=document["details"],
        flows=tuple(flows),
        links=tuple(links),
        traffic=False,
    )


def _environment() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in ("fairmeter", "numpy", "scipy", "networkx", "highspy"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return {"started": datetime.now(timezone.utc).isoformat(timespec="seconds"), "versions": versions}
