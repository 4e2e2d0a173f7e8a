"""Says what a configuration changes, from the summary of the last one that the store keeps."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter, itemgetter
from typing import Any

from fairmeter.controller._rules import LOCAL, kbps
from fairmeter.controller.service._desired import Desired
from fairmeter.controller.service._store import Summary

_DERIVED = ("rules", "meters", "rate", "via", "yields_to")  # the fields that nobody states
_DEFAULTS = {"enforce": "meter", "routing": "shortest", "forwarding": "fairmeter"}  # which a summary leaves out


def summarise(desired: Desired) -> Summary:
    """What is to be enforced, as JSON values under titles such as `flow video`."""
    config, entry, allocation = desired.config, desired.config.entry, desired.allocation
    rules = Counter(map(attrgetter("dpid"), desired.tables.rules))
    meters = Counter(map(itemgetter(0), desired.tables.meters))
    summary: Summary = {
        "listeners": {"openflow": str(config.openflow), "http": str(config.http)},
        "settings": entry.model_dump(include={"headroom", "frame", "live", "interval"})
        | {key: getattr(entry, key) for key, default in _DEFAULTS.items() if getattr(entry, key) != default},
        "policy": {"name": desired.policy.name, "options": desired.policy.options or None},
    }
    for name, dpid in config.fabric.dpids.items():
        summary[f"switch {name}"] = {"dpid": f"{dpid:016x}", "rules": rules[dpid], "meters": meters[dpid]}
    for link in entry.links:
        title = f"link {link.src}:{link.from_port} - {link.dst}:{link.to_port}"
        summary[title] = {"capacity": link.capacity, "delay": link.delay or None, "directed": link.directed or None}
    for host in entry.hosts:
        summary[f"host {host.name}"] = host.model_dump(mode="json", exclude={"name"})
        if host.port == LOCAL:
            summary[f"host {host.name}"]["port"] = "LOCAL"
    for name, group in desired.groups.items():
        summary[f"group {name}"] = {"weight": 1.0, **group.stated()}
    summary = {title: _stated(fields) for title, fields in summary.items()}
    for share in allocation.flows:
        name = share.flow.name
        derived = {
            "name": None,
            "rate": kbps(share.rate) / 1000 if allocation.metered else "unmetered",
            "via": [" ".join(path.nodes) for path in share.paths],
            "yields_to": desired.yields_to.get(name),
        }
        summary[f"flow {name}"] = _stated(desired.flows[name].stated() | derived)
    return summary


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def changes(before: Summary, after: Summary) -> Iterator[str]:
    """A line for each thing that is added (+), changed (~) or removed (-)."""
    for title, new in after.items():
        if (old := before.get(title)) is None:
            yield f"+ {title}: {', '.join(f'{key} {_show(value)}' for key, value in new.items())}"
        elif keys := [key for key in old | new if old.get(key) != new.get(key)]:
            old, new = _DEFAULTS | old, _DEFAULTS | new
            yield f"~ {title}: {', '.join(f'{key} {_show(old.get(key))} -> {_show(new.get(key))}' for key in keys)}"
    yield from (f"- {title}" for title in before if title not in after)


def brief(before: Summary, after: Summary) -> str:
    """The first few changes that were asked for, without what follows from them."""

    def stated(summary: Summary, other: Summary) -> Summary:
        own = [(title, fields) for title, fields in summary.items() if fields != other.get(title)]
        return {title: {key: fields[key] for key in fields if key not in _DERIVED} for title, fields in own}

    old, new = stated(before, after), stated(after, before)
    lines = list(islice(changes(old, new), 4)) or ["nothing changed"]
    more = sum(old.get(title) != new.get(title) for title in old | new) - len(lines)
    return "; ".join(lines) + (f"; and {more} more" if more > 0 else "")


def notes(desired: Desired) -> list[str]:
    """What the operator should know about a state that is accepted."""
    found = [*desired.config.warnings, *desired.allocation.warnings]
    for name in sorted(desired.config.entry.groups.keys() - desired.allocation.problem.used_groups.keys()):
        found.append(f"no flow is in group {name} yet")
    if desired.policy != desired.config.policy:
        found.append(
            f"the policy set through the API, {desired.policy.name}, overrides the file's until DELETE /policy"
        )
    return found


def _show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "none" if value is None else json.dumps(value, ensure_ascii=False).replace('"', "")
