"""How far a game has got."""

from __future__ import annotations

from dataclasses import dataclass

_MOST_POINTS = 200


@dataclass(frozen=True)
class Progress:
    """The number of rounds, the last one's gap, and the gaps of every `stride`-th round from the first."""

    rounds: int = 0
    gap: float = 1.0
    stride: int = 1
    samples: tuple[float, ...] = ()

    def then(self, gap: float) -> Progress:
        """The progress one round later. Samples thin out, so an endless game takes bounded memory."""
        samples = self.samples if self.rounds % self.stride else (*self.samples, gap)
        if len(samples) < _MOST_POINTS:
            return Progress(self.rounds + 1, gap, self.stride, samples)
        return Progress(self.rounds + 1, gap, 2 * self.stride, samples[::2])

    def points(self) -> list[list[float]]:
        """Pairs of a round and its gap, the last round included."""
        gaps = {1 + number * self.stride: gap for number, gap in enumerate(self.samples)} | {self.rounds: self.gap}
        return [[number, gap] for number, gap in gaps.items()]
