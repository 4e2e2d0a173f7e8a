"""What one path is granted."""

from dataclasses import dataclass

from fairmeter.plugins.gma._formulas import Hop, limits
from fairmeter.plugins.gma._matrices import LOCAL


@dataclass(frozen=True)
class Grant:
    """A path's switches, what it read from each, and its allocation after each until it was dropped."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    preliminary: tuple[float, ...]

    @property
    def allocation(self) -> float:
        """What the path's flows share."""
        return self.preliminary[-1]

    @property
    def deciding(self) -> int:
        """The place of the switch that dropped the path, or else of the one that minimises equation 10."""
        if not self.allocation:
            return len(self.preliminary) - 1
        terms = limits(self.hops)
        return terms.index(min(terms))

    def ways(self, place: int) -> tuple[str, str]:
        """The interfaces by which the path enters and leaves a switch."""
        around = LOCAL, *self.nodes, LOCAL
        return around[place], around[place + 2]
