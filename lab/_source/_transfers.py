"""Follows the transfers that the built-in source sends, to tell when each one's last byte arrives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple


class Transfer(NamedTuple):
    """A flow's name, and its bytes of payload."""

    name: str
    size: int


@dataclass(eq=False)
class _Progress:
    transfer: Transfer
    streams: list[int] = field(default_factory=list)
    arrived: int = 0
    ended: bool = False


class Transfers:
    """Each of a transfer's streams may send all of it. It ends when together they have delivered its size, so no
    byte is stranded on a path that has lost its rate.
    """

    def __init__(self) -> None:
        self._by_name: dict[str, _Progress] = {}
        self._by_stream: dict[int, _Progress] = {}
        self._started: set[_Progress] = set()

    def add(self, transfer: Transfer, stream: int) -> bool:
        """Give a transfer another stream. Returns False if it is too late for that."""
        progress = self._by_name.setdefault(transfer.name, _Progress(transfer))
        if not progress.ended:
            progress.streams.append(stream)
            self._by_stream[stream] = progress
        return not progress.ended

    def start(self, stream: int) -> bool:
        """Note that a stream sends. Returns whether it is a transfer's."""
        if progress := self._by_stream.get(stream):
            self._started.add(progress)
        return progress is not None

    def ending(self, delivered: Callable[[int], int]) -> Iterator[tuple[str, list[int], float]]:
        """The transfers that have ended since the last call, by what each stream has `delivered`.

        Each comes with its streams, and the share of what has arrived since then that it did not need.
        """
        for progress in list(self._started):
            before, progress.arrived = progress.arrived, sum(map(delivered, progress.streams))
            if (surplus := progress.arrived - progress.transfer.size) >= 0:
                progress.ended = True
                self._started.remove(progress)
                for stream in progress.streams:
                    del self._by_stream[stream]
                yield progress.transfer.name, progress.streams, surplus / (progress.arrived - before)
