"""The k shortest loop-free paths: fewest hops first, and among equals by their switches' numbers.

`successors[node]` lists, in rising order, the nodes that a node can send to.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

Path = tuple[int, ...]
Successors = Sequence[Sequence[int]]


def between(successors: Successors, source: int, target: int, count: int) -> list[Path]:
    """The best `count` paths of one pair, or all that exist, by Yen's algorithm."""
    first = (source,) if source == target else _completed(successors, (source,), target, set())
    found: list[Path] = []
    waiting = {first} if first else set()
    while waiting:
        best = min(waiting, key=lambda path: (len(path), path))
        waiting.remove(best)
        found.append(best)
        if len(found) == count:
            break
        for end in range(1, len(best)):
            taken = {path[end] for path in found if path[:end] == best[:end]}
            if detour := _completed(successors, best[:end], target, taken):
                waiting.add(detour)
    return found


def _completed(successors: Successors, start: Path, target: int, taken: set[int]) -> Path | None:
    """The best path that begins with `start` and goes on to none of `taken` next."""
    seen = set(start)
    queue = [(*start, node) for node in successors[start[-1]] if node not in seen and node not in taken]
    for path in queue:
        if path[-1] == target:
            return path
        seen.add(path[-1])
    for path in queue:
        for node in successors[path[-1]]:
            if node == target:
                return (*path, node)
            if node not in seen:
                seen.add(node)
                queue.append((*path, node))
    return None


def from_source(successors: Successors, source: int, count: int) -> Iterator[list[Path]]:
    """What `between` gives for every other node, as lists of paths of one length, shortest first.

    One breadth-first search keeps `count` paths for each node. A path that a full node refuses can still matter
    to its successor, but only if two of the kept ones reach that successor the same way: otherwise they give it
    `count` better paths of its own. Those few successors are handed to `between`.
    """
    kept: list[list[Path]] = [[] for _ in successors]
    unfilled = set(range(len(successors))) - {source}
    handed: defaultdict[int, list[Path]] = defaultdict(list)
    level: list[Path] = [(source,)]
    length = 1
    while level or handed:
        length += 1
        longer = handed.pop(length, [])
        for path in level:
            for node in unfilled.intersection(successors[path[-1]]):
                if node not in path:
                    longer.append((*path, node))
                    kept[node].append(longer[-1])
                    if len(kept[node]) == count:
                        unfilled.remove(node)
        level = sorted(longer)
        for node in {path[-1] for path in level} - unfilled:
            for doubtful in _forks(kept[node], unfilled):
                if doubtful in successors[node]:
                    unfilled.remove(doubtful)
                    kept[doubtful] = between(successors, source, doubtful, count)
                    for path in kept[doubtful]:
                        if len(path) > length:
                            handed[len(path)].append(path)
        if level:
            yield level


def _forks(paths: Sequence[Path], among: set[int]) -> set[int]:
    """The nodes of `among` that two of the paths reach the same way."""
    starts = [path[:end] for path in paths for end, node in enumerate(path, 1) if node in among]
    return {start[-1] for start in starts if starts.count(start) > 1}
