"""The base of every model of user input, and pydantic's complaints about one in plain words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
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

from fairmeter._model import parse_loss, parse_number, parse_priority, parse_rate, parse_size, parse_time
from fairmeter._policies import suggest
from fairmeter.topos._input import Document, Place
from fairmeter.topos._limits import MAX_FLOW_NAME, MAX_NAME, check_name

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


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


def most_telling(faults: Iterable[Fault]) -> Fault:
    """The first unknown key, or else the first fault. A misspelt key is also a missing one, and is the better clue."""
    return min(faults, key=lambda each: each["type"] != "extra_forbidden")


def cause_of(fault: Fault) -> str:
    """What is wrong with a value."""
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    demand = fault["msg"].replace("Input should", "must").split(", unable to")[0]
    return _CAUSES.get(fault["type"], f"{demand}, not {fault['input']!r}")


def keys_beside(model: type[BaseModel], place: Place) -> list[str]:
    """The keys that may stand where the last key of `place` does, in a document that `model` describes."""
    keys = iter(place[:-1])
    for key in keys:
        if isinstance(key, str):
            annotation = model.model_fields[key].annotation
            model = _entries_in(annotation)[0]
            if get_origin(annotation) is dict:
                next(keys)  # a name of the user's
    return [field.alias or name for name, field in model.model_fields.items()]


def _entries_in(annotation: Any) -> list[type[Entry]]:
    if inner := get_args(annotation):
        return [entry for each in inner for entry in _entries_in(each)]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, Entry) else []


_CONTROLS = re.compile(r"[\x00-\x1f\x7f]")


def _above_zero(value: float) -> float:
    if value <= 0:
        raise ValueError(f"must be above zero, not {value:g}")
    return value


def _fit_name(name: str, limit: int = MAX_NAME) -> str:
    if _CONTROLS.search(check_name(name, limit)):
        raise ValueError(f"must not hold a line break, a tab or another control character, as {name!r} does")
    return name


def _parse_load(value: object) -> float:
    if str(value).endswith("%"):
        return parse_number(str(value)[:-1]) / 100
    if (load := parse_number(value)) > 5:
        raise ValueError(f"a bare load is a share of the capacity; write {load:g}% or {load:.0%}")
    return load


def _in_editors(definition: str) -> WithJsonSchema:
    """Names one of the definitions in `_json_schema`, which describe the input rather than the parsed value."""
    return WithJsonSchema({"definition": definition})


Name = Annotated[str, Field(min_length=1), AfterValidator(_fit_name), _in_editors("Name")]
FlowName = Annotated[
    str, Field(min_length=1), AfterValidator(lambda name: _fit_name(name, MAX_FLOW_NAME)), _in_editors("Name")
]
Rate = Annotated[float, BeforeValidator(parse_rate), _in_editors("Rate")]
Capacity = Annotated[Rate, AfterValidator(_above_zero), _in_editors("Capacity")]
Time = Annotated[float, BeforeValidator(parse_time), _in_editors("Time")]
Positive = Annotated[float, BeforeValidator(parse_number), AfterValidator(_above_zero), _in_editors("Positive")]
Loss = Annotated[float, BeforeValidator(parse_loss), _in_editors("Loss")]
Size = Annotated[int, BeforeValidator(parse_size), _in_editors("Size")]
Load = Annotated[float, BeforeValidator(_parse_load), AfterValidator(_above_zero), _in_editors("Load")]
Priority = Annotated[int, BeforeValidator(parse_priority), _in_editors("Priority")]


Pairs = Annotated[
    Annotated[list[tuple[Name, Name]], Tag("listed")] | Annotated[Literal["random"], Tag("generated")],
    Discriminator(lambda value: "generated" if isinstance(value, str) else "listed"),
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
    path: list[Name] | None = Field(None, description="The switches that it is pinned to. By default, the fewest hops.")
    protocol: Literal["udp", "tcp"] = Field("udp", description="The transport that a run sends it with.")
    start: Time = Field(0.0, description="When it starts, from the start of traffic.")
    stop: Time | None = Field(None, description="When it stops. By default, at the end of the run.")
    offer: Rate | None = Field(None, description="What a UDP sender sends. By default, 1.5 times its allocation.")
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
    def _spell_out(cls, given: Any) -> Any:
        """Take `capacity: [s1, s2, 5]` and `demand: {video: 2}`, and the same as a link's or a flow's mapping."""
        if not isinstance(given, dict):
            return given
        for key, nothing in (("minimum", 0), ("priority", 0), ("group", "")):
            if isinstance(stated := given.get(key), dict) and len(stated) == 1 and "flow" not in given:
                given = {**given, "flow": next(iter(stated)), key: next(iter(stated.values()))}
            if key in given and given[key] is None and given.get("flow") is not None:
                given = {**given, key: nothing}
        match given.get("capacity"), given.get("demand"):
            case (
                (
                    [src, dst, rate]
                    | {"from": src, "to": dst, "capacity": rate}
                    | {"link": [src, dst], "capacity": rate}
                ),
                _,
            ):
                return {**given, "link": [src, dst], "capacity": rate}
            case _, ([flow, rate] | {"flow": flow, "demand": rate}):
                return {**given, "flow": flow, "demand": rate}
            case _, dict(demands) if len(demands) == 1:
                return {**given, "flow": next(iter(demands)), "demand": next(iter(demands.values()))}
        return given


Flows = Annotated[
    Annotated[list[FlowEntry], Tag("listed")] | Annotated[str, Tag("generated")],
    Discriminator(lambda value: "generated" if isinstance(value, str) else "listed"),
]


class ScenarioEntry(Entry):
    """A network, its flows, and the policy that shares the one among the others."""

    schema_file: str | None = Field(None, alias="$schema", description="Where an editor finds this schema.")
    topology: TopologyEntry = Field(description="The network.")
    flows: Flows | None = Field(None, description="A list, `demands`, `all-pairs`, `gravity` or a file.")
    workloads: list[WorkloadEntry] = Field([], description="Transfers that arrive at random, beside any `flows`.")
    groups: dict[Name, GroupEntry] = Field({}, description="The weights and limits of the flows' groups, by name.")
    routing: Literal["shortest", "ecmp"] = Field(
        "shortest", description="The fixed paths: one of the fewest hops, or all, with an equal split at each switch."
    )
    policy: Name = Field("maxmin", description="The rule for sharing. `fairmeter policies` lists them.")
    options: dict[Name, dict[str, Any]] = Field({}, description="Each policy's options, under its name.")
    events: list[EventEntry] = Field([], description="Changes in the course of a run.")
    allow_unrouted: bool = Field(False, description="Whether a listed flow with no route gets zero, not an error.")


_SYNONYMS = {"src": "from", "dst": "to", "from": "src", "to": "dst", "bw": "capacity", "rate": "demand"}


def validate(document: Document) -> ScenarioEntry:
    """Check a document's keys, types and units."""
    if not isinstance(document.data, dict):
        raise document.error((), "a scenario must be a mapping with the keys topology and flows")
    try:
        return ScenarioEntry.model_validate(document.data)
    except ValidationError as error:
        fault = most_telling(error.errors())
    place = fault["loc"]
    if place[0] == "flows":
        place = (place[0], *place[2:])  # without the union's tag
    if place[0] == "workloads" and place[2:3] == ("pairs",):
        place = (*place[:3], *place[4:])
    if fault["type"] == "extra_forbidden":
        key, known = str(place[-1]), keys_beside(ScenarioEntry, place)
        hint = suggest(_SYNONYMS[key] if _SYNONYMS.get(key) in known else key.lower(), known)
        if key[:1].isdigit() and fault["input"] is None:
            hint = "between { and } a comma ends a value, so write decimals as 2.5"
        if "=" in key:
            hint = "between { and } a comma ends a value, so put a source with choices in quotes"
        cause = f"unknown key; {hint}"
    else:
        cause = cause_of(fault)
    raise document.error(place, cause)
