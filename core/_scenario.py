"""An experiment as the user describes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fairmeter._allocation import Allocation
from fairmeter._flow import Flow
from fairmeter._network import Network
from fairmeter._solve import allocate


@dataclass(frozen=True)
class Scenario:
    """A network, its flows and a policy. `options` holds each policy's options under its name.

    `name` says where the scenario came from, and `warnings` what was assumed in reading it.
    """

    network: Network
    flows: tuple[Flow, ...]
    policy: str = "maxmin"
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    name: str = field(default="scenario", compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))

    def allocate(self, policy: str | None = None) -> Allocation:
        """The allocation for all the flows at once, under `policy` or else the scenario's own."""
        policy = policy or self.policy
        return allocate(self.network, self.flows, policy, **self.options.get(policy, {}))
