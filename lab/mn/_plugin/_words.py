"""Reads the words of a command at the prompt."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Flow, parse_number, parse_priority, parse_rate
from fairmeter._policies import suggest
from fairmeter.lab import Enforcer
from fairmeter.report._terminal import warn
from fairmeter.topos import scenario_from_dict


def _port(text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"expected a number, not {text!r}")
    return int(text)


FLOW_KEYS: Mapping[str, Callable[[str], Any]] = {
    "name": str,
    "demand": parse_rate,
    "weight": parse_number,
    "minimum": parse_rate,
    "priority": parse_priority,
    "group": str,
    "path": lambda text: tuple(text.split(",")),
    "offer": parse_rate,
    "protocol": str.lower,
    "port": _port,
}
GROUP_KEYS: Mapping[str, Callable[[str], Any]] = {
    "weight": parse_number,
    "limit": lambda text: None if text.lower() == "none" else parse_rate(text),
}


def split_words(line: str, keys: Collection[str] | None = ()) -> tuple[list[str], dict[str, str]]:
    """A line's plain words, and its KEY=VALUE words, whose keys must be among `keys` unless that is None."""
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(str(error).lower()) from None
    named: dict[str, str] = {}
    for key, _, value in (word.partition("=") for word in words if "=" in word):
        if keys is not None and key not in keys:
            raise InputError(f"unknown parameter {key!r}; {suggest(key, keys)}")
        if key in named or not value:
            raise InputError(f"{key} must have one value")
        named[key] = value
    return [word for word in words if "=" not in word], named


def values_of(named: Mapping[str, str], readers: Mapping[str, Callable[[str], Any]]) -> dict[str, Any]:
    """What the values of KEY=VALUE words stand for."""
    values = {}
    for key, text in named.items():
        try:
            values[key] = readers[key](text)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return values


def add_flow(enforcer: Enforcer, ends: Sequence[str], named: Mapping[str, str]) -> None:
    """Add the flow that the words after `flow add` describe."""
    values = values_of(named, FLOW_KEYS)
    only, port = values.pop("protocol", None), values.pop("port", None)
    name = values.pop("name", ":".join(str(part) for part in ("-".join(ends), only, port) if part))
    flow = Flow(name, ends[0], ends[1], protocol="tcp" if only == "tcp" else "udp", **values)
    enforcer.add_flow(flow, only, port)


def load_flows(enforcer: Enforcer, source: str) -> tuple[Flow, ...]:
    """The flows that a scenario's `flows: SOURCE` would give on this network."""
    topology = replace(enforcer.scenario, flows=()).to_dict()["topology"]
    loaded = scenario_from_dict({"topology": topology, "flows": source})
    flows = loaded.flows
    if source.partition(",")[0].strip().lower() in ("all-pairs", "gravity"):
        flows = tuple(flow for flow in flows if enforcer.can_join(flow.src, flow.dst))
    if left_out := len(loaded.flows) - len(flows):
        warn(f"{left_out} pairs are left out, since a router lies between them or an interface has no address")
    for text in loaded.warnings:
        if not (left_out and text.startswith("there is no route")):
            warn(text)
    return flows
