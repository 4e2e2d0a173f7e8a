"""Split an event that changes several flows, such as `demand: {x: 2, y: 3}`, into one event for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairmeter._errors import Place
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._documents import Document

_KEYS_BY_FLOW = ("demand", "minimum", "priority", "group")
_KEYS_OF_FLOWS = ("start", "stop")


@dataclass(frozen=True)
class _SplitDocument(Document):
    """A document whose events were split. `origins` has each one's index among the events of the file."""

    origins: Sequence[int] = ()

    def locate(self, place: Place) -> Location:
        match place:
            case ("events", int(index), *rest):
                place = ("events", self.origins[index], *rest)
        return super().locate(place)


def split_events(document: Document) -> Document:
    """Return a document in which no event names more than one flow. Errors still point to the file's events."""
    stated = document.data.get("events") if isinstance(document.data, dict) else None
    if not isinstance(stated, list):
        return document
    events = []
    origins = []
    for index, event in enumerate(stated):
        for part in _split(event):
            events.append(part)
            origins.append(index)
    return _SplitDocument({**document.data, "events": events}, document.name, document.text, origins)


def _split(event: Any) -> list[Any]:
    if not isinstance(event, dict) or "flow" in event:
        return [event]
    for key in _KEYS_OF_FLOWS:
        if isinstance(event.get(key), list) and event[key]:
            return [event | {key: flow} for flow in event[key]]

    by_flow = {key: event[key] for key in _KEYS_BY_FLOW if _maps_flows(key, event.get(key))}
    shared = {key: value for key, value in event.items() if key not in by_flow}
    parts: dict[object, dict[str, Any]] = {}
    for key, values in by_flow.items():
        for flow, value in values.items():
            parts.setdefault(flow, shared | {"flow": flow})[key] = value
    return list(parts.values()) or [event]


def _maps_flows(key: str, value: object) -> bool:
    """Tell whether a value maps flows to their new values, unlike `demand: {flow: x, demand: 2}`."""
    return isinstance(value, dict) and bool(value) and value.keys() != {"flow", key}
