"""Something that happens to a network or its flows in the course of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model._network import Network
from fairmeter._policies._registry import suggest

_EVENT_KINDS = ("link_down", "link_up", "capacity", "demand", "policy", "start", "stop")
_FLOW_FIELDS = ("demand", "minimum", "priority", "group")


@dataclass(frozen=True)
class Event:
    """One change, `at` seconds after the start of traffic. The fields are those of a scenario file:

    - `link_down` or `link_up`: two switches. All links between them are affected.
    - `link` and `capacity`: two switches, or a host and its switch, and their new capacity in Mbit/s.
    - `flow` and `demand`: a flow's name and its new demand. With no `demand`, it takes all that it can get.
    - `flow` and any of `minimum`, `priority` and `group`: these change, and its demand only if that is given too.
      A minimum of 0 is none, and the group `""` is none.
    - `policy`: the new policy. `start` or `stop`: a flow's name.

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
        return [kind for kind in _EVENT_KINDS if getattr(self, "flow" if kind == "demand" else kind) is not None]

    @property
    def kind(self) -> str:
        """`link_down`, `link_up`, `capacity`, `policy`, `start`, `stop`, or the first of `flow_changes`."""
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
            links[number] = replace(links[number], capacity=event.capacity)
    return replace(network, links=tuple(links))
