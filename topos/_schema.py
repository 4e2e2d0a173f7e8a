"""The keys, types and units that a scenario document may hold, and pydantic's errors about them in plain words.

The models' docstrings and descriptions are shown to users, through the JSON Schema.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from fairmeter._errors import Place
from fairmeter._model import paired
from fairmeter._policy import suggest
from fairmeter._routing_rule import normalize_routing
from fairmeter._units import parse_loss, parse_number, parse_priority, parse_rate, parse_size, parse_time
from fairmeter.topos._input._documents import Document
from fairmeter.topos._limits import MAX_FLOW_NAME, MAX_NAME, MIN_STEP, check_name
from fairmeter.topos._topology import Edge

SUSPECT_BARE_LOSS = 0.1  # from here up, a loss without a percent sign was probably meant as a percentage
_MAX_BARE_LOAD = 5  # above this, so was a load
_ASCII_CONTROLS = re.compile(r"[\x00-\x1f\x7f]")


class Entry(BaseModel):
    # The base of every model of user input. It has no docstring, which the JSON Schema would show.
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


def _above_zero(value: float) -> float:
    if value <= 0:
        raise ValueError(f"must be above zero, not {value:g}")
    return value


def _valid_name(name: str, limit: int = MAX_NAME) -> str:
    check_name(name, limit)
    if _ASCII_CONTROLS.search(name):
        raise ValueError(f"must not hold a line break, a tab or another control character, as {name!r} does")
    return name


def _parse_load(value: object) -> float:
    if str(value).endswith("%"):
        return parse_number(str(value).removesuffix("%")) / 100
    load = parse_number(value)
    if load > _MAX_BARE_LOAD:
        raise ValueError(f"a bare load is a share of the capacity; write {load:g}% or {load:.0%}")
    return load


def _json_definition(name: str) -> WithJsonSchema:
    """Refer to a definition in `_scenarios._json_schema`, which describes the input rather than the parsed value."""
    return WithJsonSchema({"definition": name})


def _union_tag(value: object) -> str:
    """Choose between a list and a word that generates one, so that pydantic reports the errors of only that form."""
    return "generated" if isinstance(value, str) else "listed"


Name = Annotated[str, Field(min_length=1), AfterValidator(_valid_name), _json_definition("Name")]
FlowName = Annotated[
    str, Field(min_length=1), AfterValidator(lambda name: _valid_name(name, MAX_FLOW_NAME)), _json_definition("Name")
]
Rate = Annotated[float, BeforeValidator(parse_rate), _json_definition("Rate")]
Capacity = Annotated[Rate, AfterValidator(_above_zero), _json_definition("Capacity")]
Time = Annotated[float, BeforeValidator(parse_time), _json_definition("Time")]
Positive = Annotated[float, BeforeValidator(parse_number), AfterValidator(_above_zero), _json_definition("Positive")]
Loss = Annotated[float, BeforeValidator(parse_loss), _json_definition("Loss")]
Size = Annotated[int, BeforeValidator(parse_size), _json_definition("Size")]
Load = Annotated[float, BeforeValidator(_parse_load), AfterValidator(_above_zero), _json_definition("Load")]
Priority = Annotated[int, BeforeValidator(parse_priority), _json_definition("Priority")]
RoutingText = Annotated[str, BeforeValidator(normalize_routing), _json_definition("Routing")]


Pairs = Annotated[
    Annotated[list[tuple[Name, Name]], Tag("listed")] | Annotated[Literal["random"], Tag("generated")],
    Discriminator(_union_tag),
]


class LinkEntry(Entry):
    """A link between two switches."""

    src: Name = Field(alias="from", description="The switch at one end.")
    dst: Name = Field(alias="to", description="The switch at the other end.")
    capacity: Capacity | None = Field(
        None, description="The rate in each direction. By default, the topology's capacity."
    )
    delay: Time = Field(0.0, description="The time that a packet takes one way.")
    directed: bool = Field(False, description="Whether allocations may use it only from `from` to `to`.")
    up: bool = Field(True, description="False marks a failed link.")
    loss: Loss = Field(0.0, description="How many of the packets it loses each way in a run, at random.")
    jitter: Time = Field(0.0, description="The most by which a packet's delay is longer or shorter in a run.")
    weight: Positive = Field(1.0, description="Its length for routing by weight, such as its IGP metric.")
    reverse_weight: Positive | None = Field(None, description="Its weight from `to` to `from`, if that differs.")
    reverse_capacity: Capacity | None = Field(None, description="Its rate from `to` to `from`, if that differs.")
    parallel: bool = Field(False, description="Whether it is a link of its own, beside one listed the other way.")

    def edge(self) -> Edge:
        return Edge(**{name: value for name, value in self if name != "parallel"})


def listed_edges(links: Sequence[LinkEntry]) -> tuple[Edge, ...]:
    """Make the edges of a list of links, in which a pair that is listed once each way is one link."""
    ends = {frozenset((link.src, link.dst)) for link in links if link.parallel}
    separate = {position for position, link in enumerate(links) if frozenset((link.src, link.dst)) in ends}
    return tuple(paired([link.edge() for link in links], separate))


class HostEntry(Entry):
    """A host on a switch."""

    name: Name = Field(description="A name that no other host or switch has.")
    switch: Name = Field(description="The switch that it is on.")
    capacity: Capacity | None = Field(None, description="The rate of its access link. By default, no limit.")


class TopologyEntry(Entry):
    """The network: its links, or a source of them."""

    source: Name | None = Field(None, description="A generator, a named network or a file, in place of `links`.")
    links: list[LinkEntry] = Field([], description="The links between switches.")
    capacity: Capacity | None = Field(None, description="The rate of links that state none.")
    hosts: list[HostEntry] = Field([], description="Hosts. A flow may also start or end at a switch.")
    switches: list[Name] = Field([], description="Switches that no link names.")
    positions: dict[Name, tuple[float, float]] = Field({}, description="Each node's [x, y], for drawing.")
    scaled_by: Positive = Field(1.0, description="The factor by which the capacities are already multiplied.")


class FlowEntry(Entry):
    """Traffic from one node to another."""

    name: FlowName | None = Field(None, description="A unique name. By default, `src→dst`.")
    src: Name = Field(description="The host or switch that sends.")
    dst: Name = Field(description="The host or switch that receives.")
    demand: Rate | None = Field(None, description="The most that it wants. By default, all that it can get.")
    weight: Positive = Field(1.0, description="Its relative share.")
    path: list[Name] | None = Field(None, description="The switches that it is pinned to. By default, the shortest.")
    protocol: Literal["udp", "tcp"] = Field("udp", description="The transport that a run sends it with.")
    start: Time = Field(0.0, description="When it starts, from the start of traffic.")
    stop: Time | None = Field(None, description="When it stops. By default, at the end of the run.")
    offer: Rate | None = Field(None, description="What a UDP sender sends. By default, its demand.")
    minimum: Rate | None = Field(None, description="The least that it gets, or its demand if that is less.")
    priority: Priority = Field(0, description="A whole number. Higher goes first.")
    group: Name | None = Field(None, description="The group whose flows share as one. By default, it is by itself.")
    congestion: Name | None = Field(None, description="A TCP flow's congestion control. By default, the run's.")
    size: Size | None = Field(None, description="The payload after which it ends. By default, it goes on.")


class WorkloadEntry(Entry):
    """Transfers that arrive as a Poisson process. Give `load` or `arrivals`, and `count` or `duration`."""

    name: Name | None = Field(None, description="What its transfers' names begin with. By default, w1, w2 and so on.")
    sizes: Any = Field(description="A size, `exponential,mean=…`, `pareto,mean=…,shape=…`, or a CDF: a file or a list.")
    load: Load | None = Field(None, description="What they offer the busiest link, as a share of its capacity.")
    arrivals: Positive | None = Field(None, description="How many arrive in a second, on average.")
    count: int | None = Field(None, gt=0, description="How many arrive in all.")
    duration: Time | None = Field(None, description="For how long they arrive.")
    start: Time = Field(0.0, description="When they begin to arrive.")
    pairs: Pairs = Field(
        "random", description="The [src, dst] pairs that they go between, each as often. By default, any two hosts."
    )
    seed: int = Field(0, ge=0, description="Decides the times, pairs and sizes.")
    protocol: Literal["udp", "tcp"] = Field("tcp", description="The transport that a run sends them with.")
    congestion: Name | None = Field(None, description="Their congestion control. By default, the run's.")
    demand: Capacity | None = Field(None, description="The most that each wants. By default, all that it can get.")
    weight: Positive = Field(1.0, description="The relative share of each.")
    priority: Priority = Field(0, description="A whole number. Higher goes first.")
    group: Name | None = Field(None, description="The group in which they share as one.")


class SeriesEntry(Entry):
    """Demands that change step by step. Give `demands` or a `source`."""

    step: Annotated[Time, Field(ge=MIN_STEP)] = Field(description="How long each step lasts.")
    demands: dict[FlowName, Annotated[list[Rate], Field(min_length=1)]] = Field(
        {}, description="Each flow's demand in each step, by its name. At zero it does not send."
    )
    source: Name | None = Field(None, description="A file or a folder of matrices, whose pairs are the flows' ends.")
    sha256: str | None = Field(None, description="A digest that the demands must have, as a result records it.")


class GroupEntry(Entry):
    """Flows that share as one, such as a tenant's."""

    weight: Positive = Field(1.0, description="The relative share of all its flows together.")
    limit: Rate | None = Field(None, description="The most that they get together. By default, no limit.")


class EventEntry(Entry):
    """One change in the course of a run."""

    at: Time = Field(description="When it happens, from the start of traffic.")
    link_down: tuple[Name, Name] | None = Field(None, description="Two switches whose links fail.")
    link_up: tuple[Name, Name] | None = Field(None, description="Two switches whose links come back.")
    link: tuple[Name, Name] | None = Field(None, description="The ends of the link that gets `capacity`.")
    capacity: Capacity | None = Field(None, description="The new rate of `link`, or [from, to, rate].")
    flow: FlowName | None = Field(None, description="The flow that gets `demand`, `minimum`, `priority` or `group`.")
    demand: Rate | None = Field(None, description="The new demand of `flow`, or {flow: rate}. Null is no limit.")
    minimum: Rate | None = Field(None, description="The new minimum of `flow`, or {flow: rate}. Null is none.")
    priority: Priority | None = Field(None, description="The new priority of `flow`, or {flow: priority}.")
    group: Name | Literal[""] | None = Field(
        None, description="The new group of `flow`, or {flow: group}. Null is none."
    )
    policy: Name | None = Field(None, description="The new policy.")
    start: FlowName | None = Field(None, description="A flow that starts.")
    stop: FlowName | None = Field(None, description="A flow that stops.")

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        """Expand forms such as `capacity: [s1, s2, 5]` and `demand: [video, 2]` into separate keys."""
        if not isinstance(value, dict):
            return value
        event = dict(value)
        for key, default in (("minimum", 0), ("priority", 0), ("group", "")):
            if key in event and event[key] is None and event.get("flow") is not None:
                event[key] = default
        match event.get("capacity"):
            case [src, dst, rate] | {"from": src, "to": dst, "capacity": rate} | {"link": [src, dst], "capacity": rate}:
                return event | {"link": [src, dst], "capacity": rate}
        match event.get("demand"):
            case [flow, rate] | {"flow": flow, "demand": rate}:
                return event | {"flow": flow, "demand": rate}
        return event


Flows = Annotated[
    Annotated[list[FlowEntry], Tag("listed")] | Annotated[str, Tag("generated")],
    Discriminator(_union_tag),
]


class ScenarioEntry(Entry):
    """A network, its flows, and the policy that shares the one among the others."""

    schema_file: str | None = Field(None, alias="$schema", description="Where an editor finds this schema.")
    topology: TopologyEntry = Field(description="The network.")
    flows: Flows | None = Field(None, description="A list, `demands`, `all-pairs`, `gravity` or a file.")
    series: SeriesEntry | None = Field(None, description="Changing demands for the flows, step by step.")
    workloads: list[WorkloadEntry] = Field([], description="Transfers that arrive at random, beside any `flows`.")
    groups: dict[Name, GroupEntry] = Field({}, description="The weights and limits of the flows' groups, by name.")
    routing: RoutingText = Field(
        "shortest", description="The paths: `shortest`, `ecmp` or `ksp,k=4`, perhaps with `,by=delay` or `,by=weight`."
    )
    policy: Name = Field("maxmin", description="The rule for sharing. `fairmeter policies` lists them.")
    options: dict[Name, dict[str, Any]] = Field({}, description="Each policy's options, under its name.")
    events: list[EventEntry] = Field([], description="Changes in the course of a run.")
    allow_unrouted: bool = Field(False, description="Whether a listed flow with no route gets zero, not an error.")


Fault = Mapping[str, Any]
"""One of a `ValidationError`'s `errors()`."""

_CAUSES = {
    "missing": "missing",
    "model_type": "must be a mapping of keys to values",
    "model_attributes_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list",
    "string_too_short": "must not be empty",
    "string_type": "must be a name",
}
_REQUIREMENTS = {
    "bool_parsing": "must be a valid boolean",
    "float_parsing": "must be a valid number",
    "int_parsing": "must be a valid integer",
}
_SYNONYMS = {"src": "from", "dst": "to", "from": "src", "to": "dst", "bw": "capacity", "rate": "demand"}


def validate(document: Document) -> ScenarioEntry:
    """Check a scenario document's keys, types and units."""
    if not isinstance(document.data, dict):
        raise document.error((), "a scenario must be a mapping with the keys topology and flows")
    try:
        return ScenarioEntry.model_validate(document.data)
    except ValidationError as error:
        fault = first_fault_to_report(error.errors())
    place = _without_union_tag(fault["loc"])
    if fault["type"] == "extra_forbidden":
        raise document.error(place, f"unknown key; {_unknown_key_hint(place, fault['input'])}")
    raise document.error(place, cause_of(fault))


def _without_union_tag(place: Place) -> Place:
    match place:
        case ("flows", _, *rest):
            return ("flows", *rest)
        case ("workloads", index, "pairs", _, *rest):
            return ("workloads", index, "pairs", *rest)
    return place


def _unknown_key_hint(place: Place, value: object) -> str:
    key = str(place[-1])
    if "=" in key:
        return "between { and } a comma ends a value, so put a source with choices in quotes"
    if key[:1].isdigit() and value is None:
        return "between { and } a comma ends a value, so write decimals as 2.5"
    known = sibling_keys(ScenarioEntry, place)
    if _SYNONYMS.get(key) in known:
        return suggest(_SYNONYMS[key], known)
    return suggest(key.lower(), known)


def first_fault_to_report(faults: Iterable[Fault]) -> Fault:
    """Choose the fault to report: the first unknown key, or else the first of all.

    A misspelt key is also a missing one, and the misspelling is the better clue.
    """
    return min(faults, key=lambda fault: fault["type"] != "extra_forbidden")


def cause_of(fault: Fault) -> str:
    """Say what is wrong with a value."""
    kind = fault["type"]
    if kind == "value_error":
        return str(fault["ctx"]["error"])
    if kind in _CAUSES:
        return _CAUSES[kind]
    requirement = _REQUIREMENTS.get(kind, fault["msg"].replace("Input should", "must"))
    return f"{requirement}, not {fault['input']!r}"


def sibling_keys(model: type[BaseModel], place: Place) -> list[str]:
    """List the keys that may stand where the last key of `place` does, in a document that `model` describes."""
    keys = iter(place[:-1])
    for key in keys:
        if isinstance(key, str):
            annotation = model.model_fields[key].annotation
            model = _models_in(annotation)[0]
            if get_origin(annotation) is dict:
                next(keys)  # a name that the user chose
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> list[type[Entry]]:
    """List the models within a type such as `list[LinkEntry] | None`."""
    if arguments := get_args(annotation):
        return [model for argument in arguments for model in _models_in(argument)]
    if isinstance(annotation, type) and issubclass(annotation, Entry):
        return [annotation]
    return []
