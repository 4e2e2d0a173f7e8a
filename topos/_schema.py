"""What a scenario document may hold."""

from __future__ import annotations

from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from fairmeter._registry import suggest
from fairmeter._units import parse_rate, parse_time
from fairmeter.topos._document import Document, Place


def _above_zero(value: float) -> float:
    if value <= 0:
        raise ValueError(f"must be above zero, not {value:g}")
    return value


Name = Annotated[str, Field(min_length=1)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
Capacity = Annotated[Rate, AfterValidator(_above_zero)]
Time = Annotated[float, BeforeValidator(parse_time)]
Positive = Annotated[float, AfterValidator(_above_zero)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class LinkEntry(_Entry):
    src: Name = Field(alias="from")
    dst: Name = Field(alias="to")
    capacity: Capacity | None = None
    delay: Time = 0.0
    directed: bool = False
    up: bool = True


class HostEntry(_Entry):
    name: Name
    switch: Name
    capacity: Capacity | None = None


class TopologyEntry(_Entry):
    source: Name | None = None
    links: list[LinkEntry] = []
    capacity: Capacity | None = None
    hosts: list[HostEntry] = []
    switches: list[Name] = []
    positions: dict[Name, tuple[float, float]] = {}
    scaled_by: Positive = 1.0


class FlowEntry(_Entry):
    name: Name | None = None
    src: Name
    dst: Name
    demand: Rate | None = None
    weight: Positive = 1.0
    path: list[Name] | None = None
    protocol: Literal["udp", "tcp"] = "udp"
    start: Time = 0.0
    stop: Time | None = None
    offer: Rate | None = None


class EventEntry(_Entry):
    at: Time
    link_down: tuple[Name, Name] | None = None
    link_up: tuple[Name, Name] | None = None
    link: tuple[Name, Name] | None = None
    capacity: Capacity | None = None
    flow: Name | None = None
    demand: Rate | None = None
    policy: Name | None = None
    start: Name | None = None
    stop: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, given: Any) -> Any:
        """Take `capacity: [s1, s2, 5]` and `demand: {video: 2}`, and the same as a link's or a flow's mapping."""
        if not isinstance(given, dict):
            return given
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


class ScenarioEntry(_Entry):
    topology: TopologyEntry
    flows: Flows | None = None
    policy: Name = "maxmin"
    options: dict[Name, dict[str, Any]] = {}
    events: list[EventEntry] = []
    allow_unrouted: bool = False


_CAUSES = {
    "missing": "missing",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list",
    "string_too_short": "must not be empty",
    "string_type": "must be a name",
}
_SYNONYMS = {"src": "from", "dst": "to", "from": "src", "to": "dst", "bw": "capacity", "rate": "demand"}


def validate(document: Document) -> ScenarioEntry:
    """Check a document's keys, types and units."""
    if not isinstance(document.data, dict):
        raise document.error((), "a scenario must be a mapping with the keys topology and flows")
    try:
        return ScenarioEntry.model_validate(document.data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = fault["loc"]
    if place[0] == "flows":
        place = (place[0], *place[2:])  # without the union's tag
    if fault["type"] == "extra_forbidden":
        key, known = str(place[-1]), _keys_beside(place)
        cause = f"unknown key; {suggest(_SYNONYMS[key] if _SYNONYMS.get(key) in known else key, known)}"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        demand = fault["msg"].replace("Input should", "must").split(", unable to")[0]
        cause = _CAUSES.get(fault["type"], f"{demand}, not {fault['input']!r}")
    raise document.error(place, cause)


def _keys_beside(place: Place) -> list[str]:
    model: type[_Entry] = ScenarioEntry
    for key in place[:-1]:
        if isinstance(key, str):
            model = _entries_in(model.model_fields[key].annotation)[0]
    return [field.alias or name for name, field in model.model_fields.items()]


def _entries_in(annotation: Any) -> list[type[_Entry]]:
    if inner := get_args(annotation):
        return [entry for each in inner for entry in _entries_in(each)]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, _Entry) else []
