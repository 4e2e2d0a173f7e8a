"""Make the JSON Schema of scenario files, for editors."""

from typing import Any

from fairmeter.topos._generators import GENERATORS
from fairmeter.topos._schema import ScenarioEntry

_NUMBER = r"^\s*\+?([0-9][0-9 '’]*([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?\s*"
_RATE = _NUMBER + (
    r"(([kKmMgGtT]|[kK]ilo|[mM]ega|[gG]iga|[tT]era)?(([bB][iI][tT][sS]?|b)(ps|/[sS](ec)?| per second)?)?|[KMGT]BPS)\s*$"
)
_TIME = _NUMBER + r"(([mnuµμ]|milli|micro|nano)?s(ec(ond)?s?)?)?\s*$"
_RATE_DESCRIPTION = "Mbit/s, or a rate such as 10M or 500 kbit/s."
_QUANTITY = ["number", "string"]
_DEFINITIONS = {
    "Name": {"type": ["string", "number"], "minLength": 1},
    "Rate": {"description": _RATE_DESCRIPTION, "type": _QUANTITY, "minimum": 0, "pattern": _RATE},
    "Capacity": {"description": _RATE_DESCRIPTION, "type": _QUANTITY, "exclusiveMinimum": 0, "pattern": _RATE},
    "Time": {"description": "Seconds, or a time such as 2ms.", "type": _QUANTITY, "minimum": 0, "pattern": _TIME},
    "Loss": {
        "description": "A percentage such as 2%, or a share such as 0.02.",
        "type": _QUANTITY,
        "minimum": 0,
        "exclusiveMaximum": 1,
        "pattern": _NUMBER + r"(%|percent)?\s*$",
    },
    "Size": {
        "description": "Bytes, or a size such as 5MB or 64KiB.",
        "type": _QUANTITY,
        "minimum": 1,
        "pattern": _NUMBER + r"([kKMGT]i?|[kK]i[lb][oi]|[mM]e[gb][ai]|[gG]i[gb][ai]|[tT]e[rb][ai])?(B|[bB]ytes?)?\s*$",
    },
    "Load": {"type": _QUANTITY, "exclusiveMinimum": 0, "pattern": _NUMBER + r"%?$"},
    "Priority": {"type": ["integer", "string"], "pattern": r"^\s*[+-]?[0-9]+\s*$"},
    "Routing": {
        "type": "string",
        "pattern": r"^\s*((shortest|ecmp)(\s*,\s*by\s*=\s*(hops|delay|weight))?"
        r"|ksp(\s*,\s*(by\s*=\s*(hops|delay|weight)|k\s*=\s*[0-9]+))*)\s*$",
        "examples": ["shortest", "shortest,by=delay", "ecmp", "ecmp,by=weight", "ksp,k=4"],
    },
    "Positive": {"type": _QUANTITY, "exclusiveMinimum": 0, "pattern": _NUMBER + "$"},
}


def scenario_schema() -> dict[str, Any]:
    """Make the JSON Schema (draft 7) of scenario files. Loading checks more, such as that names refer to something."""
    schema = _to_draft_7(ScenarioEntry.model_json_schema(ref_template="#/definitions/{model}"))
    definitions = schema.pop("$defs") | _to_draft_7(_DEFINITIONS)
    _add_event_shorthand(definitions["EventEntry"]["properties"])
    definitions["TopologyEntry"]["properties"]["source"]["examples"] = [*GENERATORS, "sndlib/abilene"]
    schema["properties"]["flows"]["examples"] = ["demands", "all-pairs", "gravity,seed=1", "matrix.csv"]
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "fairmeter scenario"}
    return {**head, **schema, "definitions": definitions}


def _add_event_shorthand(properties: dict[str, Any]) -> None:
    """Allow the short forms that are expanded before an `EventEntry` is validated."""
    name = _ref("Name")
    capacity = _ref("Capacity")
    demand = {"anyOf": [_ref("Rate"), {"type": "null"}]}
    properties["capacity"]["anyOf"] += [
        _tuple(name, name, capacity),
        _mapping({"from": name, "to": name, "capacity": capacity}),
        _mapping({"link": _tuple(name, name), "capacity": capacity}),
    ]
    properties["demand"]["anyOf"] += [
        _tuple(name, demand),
        _mapping({"flow": name, "demand": demand}),
        _by_flow(demand),
    ]
    for key in ("minimum", "priority", "group"):
        forms = properties[key]["anyOf"]
        forms.append(_by_flow({"anyOf": list(forms)}))
    for key in ("start", "stop"):
        properties[key]["anyOf"].append({"type": "array", "items": name, "minItems": 1})


def _to_draft_7(part: Any) -> Any:
    """Convert pydantic's schema to draft 7, which most editors know, and drop the titles that it makes up."""
    if isinstance(part, list):
        return [_to_draft_7(item) for item in part]
    if not isinstance(part, dict):
        return part
    converted = {key: _to_draft_7(value) for key, value in part.items() if key not in ("title", "propertyNames")}
    if "definition" in converted:
        converted |= _ref(converted.pop("definition"))
    if "$ref" in converted and len(converted) > 1:  # draft 7 ignores whatever stands beside a reference
        converted["allOf"] = [{"$ref": converted.pop("$ref")}]
    if "prefixItems" in converted:
        converted["items"] = converted.pop("prefixItems")
    if "description" in converted:  # it goes first
        converted = {"description": converted["description"]} | converted
    return converted


def _ref(definition: str) -> dict[str, Any]:
    return {"$ref": f"#/definitions/{definition}"}


def _tuple(*items: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": list(items), "minItems": len(items), "maxItems": len(items)}


def _mapping(properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


def _by_flow(value: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "additionalProperties": value, "minProperties": 1}
