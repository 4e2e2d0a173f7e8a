"""The base of every model of user input, and pydantic's complaints about one in plain words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ConfigDict

from fairmeter.topos._input import Place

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
