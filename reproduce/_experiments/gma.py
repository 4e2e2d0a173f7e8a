"""Giuliari, Wyss, Legner and Perrig, section 5 and appendix G: the cover of Barabási-Albert graphs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fairmeter._model import Floats, Ints
from fairmeter.plugins.gma import AllocationGraph, all_pairs, cover
from fairmeter.plugins.gma._all_pairs import path_allocations
from fairmeter.reproduce._study import Study
from fairmeter.topos import barabasi_albert

_ALPHA = 1e-4
_SIZES = [2**power for power in range(3, 12)]
_ATTACHMENTS = [2**power for power in range(6)]
_GRAPHS = 275  # in the paper
_SAMPLE = 32  # sources for two and three paths, at the reduced size
_SMALL, _LARGE = 64, 1024


@dataclass(frozen=True, eq=False)
class _Graph:
    """`covers` has every node's single-path cover, and `sampled` a row of the sample's for 1, 2 and 3 paths."""

    attachment: int
    seed: int
    diameter: int
    degrees: Ints
    covers: Floats
    sampled: Floats

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def name(self) -> str:
        return f"{self.size:,} nodes, attachment {self.attachment}"

    @property
    def median(self) -> float:
        return float(np.median(self.covers))

    def gain(self, paths: int) -> float:
        """How far more paths raise the median cover of the same sources, in percent."""
        return float(100 * (np.median(self.sampled[paths - 1]) / np.median(self.sampled[0]) - 1))


def reproduce(study: Study) -> None:
    """Every size with every attachment: once, or over and over until there are as many graphs as in the paper."""
    rng = np.random.default_rng(study.seed)
    shapes = [(size, attachment) for size in _SIZES for attachment in _ATTACHMENTS if attachment < size]
    shapes = sorted(islice(cycle(shapes), _GRAPHS)) if study.full else shapes
    graphs = []
    for number, (size, attachment) in enumerate(shapes, 1):
        study.progress(f"graph {number} of {len(shapes)}: {size:,} nodes, attachment {attachment}")
        graphs.append(_measure(size, attachment, int(rng.integers(2**32)), size if study.full else _SAMPLE))
    _tabulate(study, graphs)
    _judge_one_path(study, graphs)
    _judge_more_paths(study, graphs)
    _draw(study, graphs)


def _measure(size: int, attachment: int, seed: int, sample: int) -> _Graph:
    network = barabasi_albert(size, attachment, seed)
    graph = AllocationGraph(network)
    sources = [network.switches[source] for source in np.random.default_rng(seed).permutation(size)[:sample]]
    sampled = [(each.cumsum(axis=0) > _ALPHA).sum(axis=1) / (size - 1) for each in path_allocations(graph, sources, 3)]
    links = csr_array((np.ones(len(network.tails)), (network.tails.astype(np.int32), network.heads.astype(np.int32))))
    diameter = int(shortest_path(links, unweighted=True).max())
    covers = cover(all_pairs(graph), _ALPHA)
    return _Graph(attachment, seed, diameter, np.bincount(network.tails), covers, np.transpose(sampled))


def _spread(covers: Floats) -> list[float]:
    return [float(covers.min()), float(np.median(covers)), float(covers.max())]


def _tabulate(study: Study, graphs: Sequence[_Graph]) -> None:
    header = "nodes attachment seed average_degree diameter paths sources min_cover median_cover max_cover"
    for name, rows in (
        ("cover", [(graph, 1, graph.covers) for graph in graphs]),
        ("multipath", [(graph, paths, row) for graph in graphs for paths, row in enumerate(graph.sampled, 1)]),
    ):
        study.table(
            name,
            header.split(),
            (
                (g.size, g.attachment, g.seed, float(g.degrees.mean()), g.diameter, paths, len(row), *_spread(row))
                for g, paths, row in rows
            ),
        )
    shown = _example(graphs)
    study.table(
        "degree",
        ("nodes", "attachment", "seed", "degree", "cover"),
        ((shown.size, shown.attachment, shown.seed, *node) for node in zip(shown.degrees, shown.covers, strict=True)),
    )


def _example(graphs: Sequence[_Graph]) -> _Graph:
    """The graph that is shown node by node. The paper does not say which it chose."""
    return next(graph for graph in graphs if (graph.size, graph.attachment) == (_SIZES[-1], 2))


def _judge_one_path(study: Study, graphs: Sequence[_Graph]) -> None:
    for subject, limit, values in (
        ("median cover", 0.5, [graph.median for graph in graphs]),
        ("best node's cover", 0.89, [graph.covers.max() for graph in graphs]),
    ):
        above, worst = sum(value > limit for value in values), graphs[int(np.argmin(values))]
        ours = f"in {above} of {len(graphs)}; the lowest is {min(values):.1%} ({worst.name})"
        study.claim(subject, f"above {limit:.0%} in every graph", ours, above == len(graphs))

    least = min(float(graph.covers.min()) for graph in graphs if graph.size >= _LARGE)
    ours = f"down to {least:.1%} from {_LARGE:,} nodes on"
    study.claim("worst node's cover", "a few percent in large graphs (read as under 10%)", ours, least < 0.1)

    largest = sorted((graph for graph in graphs if graph.size == _SIZES[-1]), key=lambda graph: graph.diameter)
    low, best, high = largest[0], max(largest, key=lambda graph: graph.median), largest[-1]
    ours = ", ".join(f"{graph.median:.0%} at diameter {graph.diameter}" for graph in (low, best, high))
    study.claim(
        "diameter",
        "the median cover is lower where the diameter is low or high",
        f"at {best.size:,} nodes: {ours}",
        low.diameter < best.diameter < high.diameter,
    )

    uneven = [graph for graph in graphs if graph.covers.min() < 0.95]
    rising = sum(np.corrcoef(graph.degrees, graph.covers)[0, 1] > 0 for graph in uneven)
    ours = f"they correlate positively in {rising} of the {len(uneven)} graphs that have a cover under 95%"
    study.claim("degree", "a node's cover rises with its degree", ours, 0 < rising == len(uneven))


def _judge_more_paths(study: Study, graphs: Sequence[_Graph]) -> None:
    best = max(graphs, key=lambda graph: graph.gain(3))
    study.claim(
        "three paths",
        "raise the median cover by up to over 120%",
        f"by up to {best.gain(3):.0f}%, and two by {best.gain(2):.0f}% ({best.name}, {best.sampled.shape[1]} sources)",
        best.gain(3) > 120,
    )
    small = np.mean([graph.gain(3) for graph in graphs if graph.size <= _SMALL])
    large = np.mean([graph.gain(3) for graph in graphs if graph.size >= _LARGE])
    ours = f"three paths add {small:.1f}% on average up to {_SMALL} nodes, {large:.1f}% from {_LARGE:,} on"
    study.claim("small graphs", "gain less from more paths", ours, bool(small < large))


def _draw(study: Study, graphs: Sequence[_Graph]) -> None:
    sizes, diameters = [graph.size for graph in graphs], [graph.diameter for graph in graphs]
    by_size, by_diameter = study.figure("cover", 10).subplots(1, 2, sharey=True)
    spreads = np.transpose([_spread(graph.covers) for graph in graphs])
    for axes, places in (by_size, sizes), (by_diameter, diameters):
        for values, label, marker in zip(spreads, ("minimum", "median", "maximum"), "x.+", strict=True):
            axes.plot(places, values, marker, label=label)
        axes.axhline(0.5, color="C1", linestyle=":", label="the paper's least median")
        axes.axhline(0.89, color="C2", linestyle=":", label="the paper's least maximum")
    by_size.set(ylabel="single-path $10^{-4}$-cover", ylim=(0, 1.03))
    by_size.legend(loc="lower left")
    by_diameter.set(xlabel="diameter")
    by_diameter.xaxis.get_major_locator().set_params(integer=True)
    _label_sizes(by_size)

    axes = study.figure("multipath").subplots()
    for paths, marker in (2, "x"), (3, "+"):
        axes.plot(sizes, [graph.gain(paths) for graph in graphs], marker, label=f"{paths} paths")
    axes.axhline(120, color="C1", linestyle=":", label="the paper's best with 3 paths is above this")
    axes.set(ylabel="rise of the median cover over one path (%)")
    axes.legend(loc="center left")
    _label_sizes(axes)

    axes = study.figure("graphs").subplots()
    axes.plot([graph.degrees.mean() for graph in graphs], diameters, "o", alpha=0.5)
    axes.set(xlabel="average degree", ylabel="diameter")

    axes, shown = study.figure("degree").subplots(), _example(graphs)
    axes.semilogx(shown.degrees, shown.covers, ".", alpha=0.4)
    axes.set(xlabel="degree", ylabel="single-path $10^{-4}$-cover", title=shown.name, ylim=(0, 1.03))


def _label_sizes(axes: Axes) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(_SIZES, map(str, _SIZES))
    axes.set_xlabel("nodes")
