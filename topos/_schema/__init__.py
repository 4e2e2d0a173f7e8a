"""What a scenario may hold, and plain words for what is wrong with one."""

from fairmeter.topos._schema._entry import Entry, Fault, cause_of, keys_beside, most_telling
from fairmeter.topos._schema._scenario import (
    Capacity,
    FlowEntry,
    HostEntry,
    Name,
    Positive,
    Priority,
    Rate,
    ScenarioEntry,
    Time,
    TopologyEntry,
    WorkloadEntry,
    validate,
)

__all__ = [
    "Capacity",
    "Entry",
    "Fault",
    "FlowEntry",
    "HostEntry",
    "Name",
    "Positive",
    "Priority",
    "Rate",
    "ScenarioEntry",
    "Time",
    "TopologyEntry",
    "WorkloadEntry",
    "cause_of",
    "keys_beside",
    "most_telling",
    "validate",
]
