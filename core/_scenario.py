"""An experiment as the user describes it."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Any

from fairmeter._allocation import Allocation
from fairmeter._event import Event
from fairmeter._flow import Flow
from fairmeter._network import Host, Link, Network
from fairmeter._policy_file import Options
from fairmeter._problem import Problem
from fairmeter._registry import make_allocator
from fairmeter._solve import checked
from fairmeter._timeline import moments


@dataclass(frozen=True)
class Scenario:
    """A network, its flows and a policy. `options` holds each policy's options under its name.

    `events` happen in the course of a run. `name` says where the scenario came from, and `warnings` what was
    assumed in reading it.
    """

    network: Network
    flows: tuple[Flow, ...]
    policy: str = "maxmin"
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    name: str = field(default="scenario", compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)
    events: tuple[Event, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        object.__setattr__(self, "events", tuple(self.events))
        object.__setattr__(self, "options", Options(self.options))

    def at(self, seconds: float) -> Scenario:
        """The network, the flows that are sending and the policy at a time, as a scenario without events."""
        standing = [moment for at, moment in moments(self) if at <= max(seconds, 0)][-1].standing
        return replace(standing, flows=tuple(replace(flow, start=0.0, stop=None) for flow in standing.flows))

    def scaled(self, factor: float) -> Scenario:
        """This scenario with every capacity, demand and offer multiplied by `factor`."""

        def times(rate: float | None) -> float | None:
            return rate and rate * factor

        return replace(
            self,
            network=self.network.scaled(factor),
            flows=tuple(replace(flow, demand=times(flow.demand), offer=times(flow.offer)) for flow in self.flows),
            events=tuple(replace(e, capacity=times(e.capacity), demand=times(e.demand)) for e in self.events),
        )

    def allocate(self, policy: str | None = None) -> Allocation:
        """The allocation for all the flows at once, under `policy` or else the scenario's own."""
        policy = policy or self.policy
        allocator = make_allocator(policy, self.options.get(policy))
        return checked(policy, Problem(self.network, self.flows), allocator.allocate)

    def to_dict(self) -> dict[str, Any]:
        """A self-contained document of JSON values, which `topos.scenario_from_dict` reads back equal."""
        network = self.network
        topology: dict[str, Any] = {
            "switches": list(network.switches),
            "links": [_stated(link, src="from", dst="to") for link in network.links],
            "hosts": [_stated(host) for host in network.hosts],
            "positions": {name: list(place) for name, place in network.positions.items()},
        }
        if network.scale != 1:
            topology["scaled_by"] = network.scale
        document: dict[str, Any] = {
            "topology": topology,
            "flows": [_stated(flow) for flow in self.flows],
            "policy": self.policy,
            "options": {policy: deepcopy(dict(options)) for policy, options in self.options.items()},
        }
        if self.events:
            document["events"] = [event.to_dict() for event in self.events]
        if len(Problem(network, self.flows).routing) < len(self.flows):
            document["allow_unrouted"] = True
        return document


def _stated(part: Link | Host | Flow, **keys: str) -> dict[str, Any]:
    """The fields that differ from their defaults, renamed by `keys`."""
    return {
        keys.get(each.name, each.name): list(value) if isinstance(value, tuple) else value
        for each in fields(part)
        if (value := getattr(part, each.name)) != each.default
    }
