"""Share a network's bandwidth by a rule, and find out what each flow really gets.

The public surface is the names in `__all__`, here and in each subpackage. They load on first use, so
that the command starts quickly.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fairmeter._conformance._checks import check_policy
    from fairmeter._errors import AllocationError, FairmeterError, InputError, PrerequisiteError, RunError, Subject
    from fairmeter._model._arrays import Floats, Ints, offsets_of
    from fairmeter._model._flow import Flow, Group
    from fairmeter._model._graphs import network_from_graph
    from fairmeter._model._network import Host, Link, Network
    from fairmeter._model._units import parse_rate
    from fairmeter._policies._allocator import Allocator, IterativeAllocator, Observation
    from fairmeter._policies._registry import make_allocator, policies, suggest
    from fairmeter._problems._allocation import Allocation, Evidence, FlowRate, PathRate
    from fairmeter._problems._paths import path_fault
    from fairmeter._problems._problem import Problem, Routing
    from fairmeter._results._result import FlowResult, Result
    from fairmeter._scenarios._event import Event
    from fairmeter._scenarios._fluid import predict_completions
    from fairmeter._scenarios._scenario import Scenario
    from fairmeter._solving._solve import allocate

_HOMES = {
    "_conformance": "check_policy",
    "_errors": "AllocationError FairmeterError InputError PrerequisiteError RunError Subject",
    "_model": "Floats Flow Group Host Ints Link Network network_from_graph offsets_of parse_rate",
    "_policies": "Allocator IterativeAllocator Observation make_allocator policies suggest",
    "_problems": "Allocation Evidence FlowRate PathRate Problem Routing path_fault",
    "_results": "FlowResult Result",
    "_scenarios": "Event Scenario predict_completions",
    "_solving": "allocate",
}

__all__ = [
    "Allocation",
    "AllocationError",
    "Allocator",
    "Event",
    "Evidence",
    "FairmeterError",
    "Floats",
    "Flow",
    "FlowRate",
    "FlowResult",
    "Group",
    "Host",
    "InputError",
    "Ints",
    "IterativeAllocator",
    "Link",
    "Network",
    "Observation",
    "PathRate",
    "PrerequisiteError",
    "Problem",
    "Result",
    "Routing",
    "RunError",
    "Scenario",
    "Subject",
    "allocate",
    "check_policy",
    "make_allocator",
    "network_from_graph",
    "offsets_of",
    "parse_rate",
    "path_fault",
    "policies",
    "predict_completions",
    "suggest",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"fairmeter.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'fairmeter' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
