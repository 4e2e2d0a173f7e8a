"""An experiment as the user describes it, its events, and the moments that they lead it through."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import groupby, takewhile
from typing import Any

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._arrays import Floats, Ints
from fairmeter._errors import InputError
from fairmeter._model import Flow, Group, Network, as_groups, marked_parallel, scaled_flow
from fairmeter._policy import Options, allocator_class, make_allocator, suggest
from fairmeter._problem import Problem
from fairmeter._routing_rule import RoutingRule
from fairmeter._series import DemandSeries
from fairmeter._solve import admit_problem, solve
from fairmeter._units import scaled_rate

_EVENT_KINDS = ("link_down", "link_up", "capacity", "demand", "policy", "start", "stop")
_FLOW_FIELDS = ("demand", "minimum", "priority", "group")
DEFAULT_DURATION = 10.0  # seconds
_MIN_LAST_PHASE = 3  # seconds that a default duration leaves after the last event


@dataclass(frozen=True)
class Event:
    """One change, `at` seconds after the start of traffic. The fields are those of a scenario file:

    - `link_down` or `link_up`: two switches. All links between them are affected.
    - `link` and `capacity`: two switches, or a host and its switch, and their new capacity in Mbit/s, each way.
    - `flow` and `demand`: a flow's name and its new demand. With no `demand`, it takes all that it can get.
    - `flow` and any of `minimum`, `priority` and `group`: these change, and its demand only if that is given too.
      A minimum of 0 is none, and the group `""` is none.
    - `policy`: the new policy. `start` or `stop`: a flow's name.

    The timeline also makes one for each `step` of the scenario's series, whose numbers start at 0.

    >>> str(Event(5, link_down=("s1", "s2")))
    'link s1 - s2 goes down'
    """

    at: float
    link_down: tuple[str, str] | None = None
    link_up: tuple[str, str] | None = None
    link: tuple[str, str] | None = None
    capacity: float | None = None
    flow: str | None = None
    demand: float | None = None
    policy: str | None = None
    start: str | None = None
    stop: str | None = None
    minimum: float | None = None
    priority: int | None = None
    group: str | None = None
    step: int | None = None

    def __post_init__(self) -> None:
        for name in ("link_down", "link_up", "link"):
            ends = getattr(self, name)
            if ends is not None:
                if isinstance(ends, str) or len(ends) != 2:
                    raise InputError(f"{name} must name the two ends of a link")
                object.__setattr__(self, name, tuple(ends))
        if (self.link is None) != (self.capacity is None):
            raise InputError("link and capacity go together")
        for name in _FLOW_FIELDS:
            if getattr(self, name) is not None and self.flow is None:
                raise InputError(f"{name} needs a flow")
        if len(self._kinds) != 1:
            raise InputError(f"an event does exactly one of: {', '.join(_EVENT_KINDS)}")
        if not 0 <= self.at < math.inf:
            raise InputError(f"at must be finite and not negative, not {self.at}")

    @property
    def _kinds(self) -> list[str]:
        kinds = (*_EVENT_KINDS, "step")
        return [kind for kind in kinds if getattr(self, "flow" if kind == "demand" else kind) is not None]

    @property
    def kind(self) -> str:
        """`link_down`, `link_up`, `capacity`, `policy`, `start`, `stop`, `step`, or the first of `flow_changes`."""
        return next(iter(self.flow_changes), self._kinds[0])

    @property
    def flow_changes(self) -> dict[str, Any]:
        """The new `demand`, `minimum`, `priority` or `group` of its `flow`, as the fields of a `Flow`."""
        if self.flow is None:
            return {}
        changes = {name: getattr(self, name) for name in _FLOW_FIELDS if getattr(self, name) is not None}
        if self.group == "":
            changes["group"] = None
        return changes or {"demand": None}

    @property
    def ends(self) -> tuple[str, str] | None:
        """The ends of the link that it is about, if it is about one."""
        return self.link_down or self.link_up or self.link

    def to_dict(self) -> dict[str, Any]:
        """Return the event as a scenario file holds it."""
        return stated_fields(self)

    def __str__(self) -> str:
        if self.ends:
            link = f"link {' - '.join(self.ends)}"
            if self.link:
                return f"{link} gets {self.capacity:g} Mbit/s"
            return f"{link} goes down" if self.link_down else f"{link} comes up"
        if self.flow is not None:
            changes = [_describe_change(name, value) for name, value in self.flow_changes.items()]
            return f"{self.flow} {' and '.join(changes)}"
        if self.step is not None:
            return f"step {self.step + 1} of the series begins"
        if self.policy:
            return f"the policy becomes {self.policy}"
        return f"{self.start} starts" if self.start else f"{self.stop} stops"


def stated_fields(record: Any, **renamed: str) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults, as JSON values. `renamed` maps their keys."""
    stated = {}
    for member in fields(record):
        value = getattr(record, member.name)
        if value != member.default:
            stated[renamed.get(member.name, member.name)] = list(value) if isinstance(value, tuple) else value
    return stated


def _describe_change(name: str, value: Any) -> str:
    if name == "demand":
        return "wants all it can get" if value is None else f"wants {value:g} Mbit/s"
    if name == "minimum":
        return f"gets a minimum of {value:g} Mbit/s" if value else "loses its minimum"
    if name == "priority":
        return f"gets priority {value}"
    return "leaves its group" if value is None else f"joins group {value}"


def apply_link_event(network: Network, event: Event, ends: tuple[str, str]) -> Network:
    """Return the network after an event on the link between `ends`."""
    for node in ends:
        if node not in network.index:
            raise InputError(f"no host or switch is called {node}; {suggest(node, network.nodes)}")
    if any({host.name, host.switch} == set(ends) for host in network.hosts):
        if event.capacity is None:
            raise InputError("only a link between two switches can fail; stop the host's flows instead")
        hosts = (replace(host, capacity=event.capacity) if host.name in ends else host for host in network.hosts)
        return replace(network, hosts=tuple(hosts))
    links = list(network.links)
    numbers = [number for number, link in enumerate(links) if {link.src, link.dst} == set(ends)]
    if not numbers:
        raise InputError(f"no link joins {ends[0]} and {ends[1]}")
    for number in numbers:
        if event.capacity is None:
            links[number] = replace(links[number], up=event.link_up is not None)
        else:
            links[number] = links[number].with_line_rates(event.capacity, event.capacity)
    return replace(network, links=tuple(links))


@dataclass(frozen=True)
class Scenario:
    """A network, its flows and a policy. `options` holds each policy's options under its name.

    `events` happen in the course of a run. `name` says where the scenario came from, and `warnings` what was
    assumed in reading it. `groups` gives the flows' groups their weights and limits. It is `degraded` once an event
    has lowered a capacity. Minimums that do not fit are then cut, as after a link failure, and not refused.
    `routing` is `shortest`, `ecmp` or `ksp,k=4`, each perhaps with `,by=delay` or `,by=weight`.
    A `series` changes the demands of some flows, step by step.
    """

    network: Network
    flows: tuple[Flow, ...]
    policy: str = "maxmin"
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    name: str = field(default="scenario", compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)
    events: tuple[Event, ...] = ()
    groups: Mapping[str, Group] = field(default_factory=dict, hash=False)
    degraded: bool = field(default=False, compare=False)
    routing: str = "shortest"
    series: DemandSeries | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        object.__setattr__(self, "events", tuple(self.events))
        object.__setattr__(self, "options", Options(self.options))
        object.__setattr__(self, "groups", as_groups(self.groups))
        object.__setattr__(self, "routing", str(self.routing_rule))

    @property
    def routing_rule(self) -> RoutingRule:
        """The parts of `routing`."""
        return RoutingRule.parse(self.routing)

    def at(self, seconds: float) -> Scenario:
        """Return the network, the flows that are sending and the policy at a time, as a scenario without events.

        A transfer counts as sending from its start on; `predict_completions` says when it ends.
        """
        active = [*takewhile(lambda timed: timed[0] <= max(seconds, 0), moments(self))][-1][1].active
        return replace(active, flows=tuple(replace(flow, start=0.0, stop=None) for flow in active.flows))

    def scaled(self, factor: float) -> Scenario:
        """Return this scenario with every capacity, demand, offer, minimum, limit and size multiplied by `factor`."""
        events = [
            replace(
                event,
                capacity=scaled_rate(event.capacity, factor),
                demand=scaled_rate(event.demand, factor),
                minimum=scaled_rate(event.minimum, factor),
            )
            for event in self.events
        ]
        groups = {name: replace(group, limit=scaled_rate(group.limit, factor)) for name, group in self.groups.items()}
        flows = tuple(scaled_flow(flow, factor) for flow in self.flows)
        network = self.network.scaled(factor)
        series = self.series.scaled(factor) if self.series else None
        return replace(self, network=network, flows=flows, events=tuple(events), groups=groups, series=series)

    @cached_property
    def _flow_numbers(self) -> Mapping[str, int]:
        return {flow.name: number for number, flow in enumerate(self.flows)}

    @cached_property
    def _series_numbers(self) -> Ints:
        """The position in `flows` of each flow of the series."""
        names = self.series.flows if self.series else ()
        for name in names:
            if name not in self._flow_numbers:
                raise InputError(f"no flow is called {name}; {suggest(name, self._flow_numbers)}", place=("series",))
            if self.flows[self._flow_numbers[name]].size:
                raise InputError(f"{name} has a size, so a series cannot start and stop it", place=("series",))
        return np.array([self._flow_numbers[name] for name in names], dtype=np.intp)

    def problem(self) -> Problem:
        """Return what a policy is asked: all the flows at once, with the demands of a series' first step."""
        return Problem(self.network, at_first_step(self).flows, self.groups, **self.routing_rule._asdict())

    def allocate(self, policy: str | None = None) -> Allocation:
        """Allocate for all the flows at once, under `policy` or else the scenario's own."""
        policy = policy or self.policy
        allocator = make_allocator(policy, self.options.get(policy))
        return solve(policy, allocator, self.problem(), cut=self.degraded)

    def to_dict(self) -> dict[str, Any]:
        """Return a document of JSON values, which `topos.scenario_from_dict` reads back equal.

        It is self-contained, except that it names the file of a large series.
        """
        network = self.network
        topology: dict[str, Any] = {
            "switches": list(network.switches),
            "links": marked_parallel([stated_fields(link, src="from", dst="to") for link in network.links]),
            "hosts": [stated_fields(host) for host in network.hosts],
            "positions": {name: list(place) for name, place in network.positions.items()},
        }
        if network.scale != 1:
            topology["scaled_by"] = network.scale
        document: dict[str, Any] = {
            "topology": topology,
            "flows": [stated_fields(flow) for flow in self.flows],
            "policy": self.policy,
            "options": {policy: deepcopy(dict(options)) for policy, options in self.options.items()},
        }
        if self.routing != "shortest":
            document["routing"] = self.routing
        if self.groups:
            document["groups"] = {name: stated_fields(group) for name, group in self.groups.items()}
        if self.events:
            document["events"] = [event.to_dict() for event in self.events]
        if self.series:
            document["series"] = self.series.to_dict()
        if len(Problem(network, self.flows).routing) < len(self.flows):
            document["allow_unrouted"] = True
        return document


def at_first_step(scenario: Scenario) -> Scenario:
    """Return a scenario without its series, whose flows keep the demands of the first step."""
    if scenario.series is None:
        return scenario
    demands = Moment(scenario, step=0).step_demands().tolist()
    stepped = zip(scenario.flows, demands, strict=True)
    flows = tuple(flow if math.isnan(rate) else replace(flow, demand=rate) for flow, rate in stepped)
    return replace(scenario, flows=flows, series=None)


def for_comparison(scenario: Scenario) -> Scenario:
    """Prepare a scenario for a comparison of policies: one that chooses its own paths is not held to ECMP."""
    policy = scenario.policy
    rule = scenario.routing_rule
    if rule.ecmp and make_allocator(policy, scenario.options.get(policy)).chooses_paths():
        return replace(scenario, routing=str(rule._replace(ecmp=False)))
    return scenario


def without_unused_weights(scenario: Scenario) -> Scenario:
    """Drop the links' weights unless the routing is by weight, since they then decide nothing."""
    if scenario.routing_rule.by == "weight":
        return scenario
    links = tuple(replace(link, weight=1.0, reverse_weight=None) for link in scenario.network.links)
    return replace(scenario, network=replace(scenario.network, links=links))


def admit(scenario: Scenario, headroom: float) -> None:
    """Refuse a field that the policy cannot honour, and minimums that do not fit within the headroom.

    The controller cuts minimums instead of refusing them, so call this before passing a user's change on to it.
    """
    allocator = make_allocator(scenario.policy, scenario.options.get(scenario.policy))
    problem = replace(scenario.problem(), network=scenario.network.scaled(1 - headroom))
    admit_problem(scenario.policy, allocator, problem, cut=scenario.degraded)


@dataclass(frozen=True)
class Moment:
    """A scenario as some events have left it: all its flows, of which those named in `running` have started.

    The demands of the series' `step` stay in its array until they are asked for, so that a step costs next to nothing.
    They do not apply to the flows that are `overridden`, to which an event has given a demand within the step.
    """

    scenario: Scenario
    running: frozenset[str] = frozenset()
    step: int | None = None
    overridden: frozenset[str] = frozenset()

    @property
    def active(self) -> Scenario:
        """What is to be allocated now: the flows that are sending, and no events."""
        numbers = sorted(self.scenario._flow_numbers[name] for name in self.running)
        flows = [self.scenario.flows[number] for number in numbers]
        if self.step is not None:
            stepped = zip(flows, self.step_demands()[numbers].tolist(), strict=True)
            flows = [flow if math.isnan(rate) else replace(flow, demand=rate) for flow, rate in stepped if rate != 0]
        return replace(self.scenario, flows=tuple(flows), events=(), series=None)

    def step_demands(self) -> Floats:
        """Return the demand that the series now gives each of the scenario's flows, or NaN where it gives none."""
        scenario = self.scenario
        demands = np.full(len(scenario.flows), np.nan)
        if scenario.series and self.step is not None:
            demands[scenario._series_numbers] = scenario.series.demands[self.step]
        for name in self.overridden:
            demands[scenario._flow_numbers[name]] = np.nan
        return demands

    def after(self, *events: Event) -> Moment:
        """Apply events in order. One that names something unknown raises `InputError`."""
        scenario = self.scenario
        running = set(self.running)
        numbers = scenario._flow_numbers
        step = self.step
        overridden = set(self.overridden)
        changed_flows: dict[int, Flow] = {}
        for event in events:
            if event.step is not None:
                step = event.step
                overridden.clear()
                continue
            if event.ends:
                network = apply_link_event(scenario.network, event, event.ends)
                lowered = event.kind == "capacity" and bool((network.capacities < scenario.network.capacities).any())
                scenario = replace(scenario, network=network, degraded=scenario.degraded or lowered)
                continue
            if event.policy is not None:
                allocator_class(event.policy)  # refuses an unknown one
                scenario = replace(scenario, policy=event.policy)
                continue
            name = event.flow or event.start or event.stop or ""
            if name not in numbers:
                raise InputError(f"no flow is called {name}; {suggest(name, numbers)}")
            if event.flow:
                flow = changed_flows.get(numbers[name], scenario.flows[numbers[name]])
                changed_flows[numbers[name]] = replace(flow, **event.flow_changes)
                if step is not None and "demand" in event.flow_changes:
                    overridden.add(name)
            elif event.start:
                running.add(name)
            else:
                running.discard(name)
        if changed_flows:  # starts and stops, of which there may be thousands, need no copy of the flows
            flows = tuple(changed_flows.get(number, flow) for number, flow in enumerate(scenario.flows))
            scenario = replace(scenario, flows=flows)
        return Moment(scenario, frozenset(running), step, frozenset(overridden))


def timeline(scenario: Scenario) -> Iterator[tuple[float, list[Event]]]:
    """Yield each time at which something happens, with its events. Time 0 is always the first.

    A step of the series comes before the other events of its time.
    """
    events = [Event(flow.start, start=flow.name) for flow in scenario.flows]
    events += [Event(flow.stop, stop=flow.name) for flow in scenario.flows if flow.stop is not None]
    events = sorted([*events, *scenario.events], key=lambda event: event.at)
    series = scenario.series
    steps = (Event(series.start_of(step), step=step) for step in range(len(series))) if series else ()
    if not series and (not events or events[0].at):
        yield 0.0, []
    for at, simultaneous in groupby(heapq.merge(steps, events, key=lambda event: event.at), lambda event: event.at):
        yield at, list(simultaneous)


def changes_over_time(scenario: Scenario) -> bool:
    """Tell whether a scenario has a series or events, or a flow that starts late or stops."""
    has_starts_or_stops = any(flow.start or flow.stop is not None for flow in scenario.flows)
    return bool(scenario.series or scenario.events) or has_starts_or_stops


def default_duration(scenario: Scenario) -> float:
    """Return the seconds for which a scenario is played, unless the user says otherwise.

    That is until the last stop if every flow stops for good, and until the end of a series if no event comes later.
    Otherwise there is time for one more phase after the last event.
    """
    stops = [flow.stop for flow in scenario.flows if flow.stop is not None]
    if len(stops) == len(scenario.flows) and not any(event.start for event in scenario.events):
        return max([1.0, *stops])
    times = [at for at, _ in timeline(replace(scenario, series=None))]
    last_event = times[-1]
    if scenario.series:
        series = scenario.series
        return series.seconds if last_event < series.seconds else last_event + series.step
    mean_phase = last_event / max(1, len(times) - 1)
    return max(DEFAULT_DURATION, last_event + max(mean_phase, _MIN_LAST_PHASE))


def moments(scenario: Scenario) -> Iterator[tuple[float, Moment]]:
    """Yield each time of the timeline, with what holds from then on."""
    moment = Moment(scenario)
    for at, events in timeline(scenario):
        moment = moment.after(*events)
        yield at, moment
