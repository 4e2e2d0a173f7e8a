"""What a generator returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fairmeter._flow import Flow
from fairmeter._network import Network
from fairmeter.topos._topology import Topology

Options = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Generated(Topology):
    """A topology with the `flows` that it is known for, if there are any, and the policies' `options` for it."""

    flows: tuple[Flow, ...] = ()
    options: Options = field(default_factory=dict)

    def network(self, capacity: float) -> Network:
        """The network in which links of unknown capacity, the hosts' included, have `capacity`."""
        hosts = tuple(replace(host, capacity=host.capacity or capacity) for host in self.hosts)
        return replace(super().network(capacity), hosts=hosts)


def options_for(topology: Topology, stated: Options) -> Options:
    """A scenario's options on top of those that come with its topology."""
    own = topology.options if isinstance(topology, Generated) else {}
    return {policy: {**own.get(policy, {}), **stated.get(policy, {})} for policy in {**own, **stated}}
