"""Share a network's bandwidth by a rule, and find out what each flow really gets.

    Scenario  ->  Problem  ->  solve  ->  Allocation          a run gives a Result

- `_model` has networks and flows, and `_scenario` adds a policy and events. `_units` parses their quantities.
- `_problem` is what a policy is asked, with the default paths from `_paths`. `_allocation` is what it answers.
- `_policy` is the interface of policies. `_solve` runs one, with admission control (`_minimums`), priorities and ECMP
  (`_decomposition`), and a check of its answer (`_feasibility`). `_conformance` tests one, and `_fluid` predicts
  completion times with one.
- `_result` is what a run measured, as it is stored, and `_summary` reduces that to a few figures. `_planned` makes a
  result without traffic, and `_phases` picks the phases and events to show beside the figures.
- `_sweep_index` lists a sweep's cells, as they are stored, and `_statistics` gives their means and intervals.

The public names load on first use, so that the command starts quickly.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fairmeter._allocation import Allocation, Evidence, FlowRate, PathRate
    from fairmeter._arrays import Floats, Ints, offsets_of
    from fairmeter._conformance import check_policy
    from fairmeter._errors import AllocationError, FairmeterError, InputError, PrerequisiteError, RunError, Subject
    from fairmeter._fluid import predict_completions
    from fairmeter._model import Flow, Group, Host, Link, Network, network_from_graph
    from fairmeter._paths import path_fault
    from fairmeter._policy import Allocator, IterativeAllocator, Observation, make_allocator, policies, suggest
    from fairmeter._problem import Problem, Routing
    from fairmeter._result import FlowResult, Result
    from fairmeter._scenario import Event, Scenario
    from fairmeter._series import DemandSeries
    from fairmeter._solve import allocate
    from fairmeter._units import parse_rate

_HOMES = {
    "_allocation": "Allocation Evidence FlowRate PathRate",
    "_arrays": "Floats Ints offsets_of",
    "_conformance": "check_policy",
    "_errors": "AllocationError FairmeterError InputError PrerequisiteError RunError Subject",
    "_fluid": "predict_completions",
    "_model": "Flow Group network_from_graph Host Link Network",
    "_paths": "path_fault",
    "_policy": "Allocator IterativeAllocator Observation make_allocator policies suggest",
    "_problem": "Problem Routing",
    "_result": "FlowResult Result",
    "_scenario": "Event Scenario",
    "_series": "DemandSeries",
    "_solve": "allocate",
    "_units": "parse_rate",
}

__all__ = [
    "Allocation",
    "AllocationError",
    "Allocator",
    "DemandSeries",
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
