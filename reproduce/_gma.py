"""Giuliari, Wyss, Legner and Perrig, section 5 and appendix G: the cover of Barabási-Albert graphs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice, product

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fairmeter import Floats, Ints, Network
from fairmeter.plugins.gma import AllocationGraph, covers
from fairmeter.plugins.gma._cover import FactoredGraph
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import above, at_most, min_median_max, over_seeds, spread
from fairmeter.topos import barabasi_albert

_ALPHA = 1e-4  # in the graphs' unit, in which the widest link has 400
_SIZES = [2**power for power in range(3, 12)]
_MAX_SMALL_SIZE = 64
_MIN_LARGE_SIZE = 1024
_ATTACHMENTS = [2**power for power in range(6)]
_FINE_ATTACHMENTS = 2, 4, 6, 8, 10, 12, 16, 32  # what more paths add peaks between two powers of two
_PAPER_GRAPH_COUNT = 275
_MAX_PATHS = 3
_SAMPLE_SIZE = 32  # sources for more than one path, at the reduced size

_CLAIMED_MEDIAN_COVER = 0.5
_CLAIMED_BEST_COVER = 0.89
_CLAIMED_GAIN = 120  # percent
_A_FEW_PERCENT = 0.1
_NEARLY_FULL_COVER = 0.95

_COVER_LABEL = "single-path $10^{-4}$-cover"
_GAIN_LABEL = "rise of the median cover over one path (%)"
_COVER_AXIS = 0, 1.03


@dataclass(frozen=True, eq=False)
class MeasuredGraph:
    """A random graph, with every node's cover for one path, and a sample's in a row each for 1 to 3 paths."""

    attachment: int
    seed: int
    diameter: int
    degrees: Ints
    covers: Floats
    sample_covers: Floats

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def median_cover(self) -> float:
        return float(np.median(self.covers))

    def gain(self, paths: int) -> float:
        """Return how far this many paths raise the sample's median cover, in percent."""
        return _gain(self.sample_covers, paths)


GraphsBySeed = Sequence[Sequence[MeasuredGraph]]


def reproduce(study: Study) -> None:
    """Measure every size with every attachment: once, or over and over up to the paper's number of graphs."""
    by_seed = [_measure_graphs(study, seed) for seed in study.seeds]
    _tabulate(study, by_seed)
    judge_one_path(study, by_seed)
    _more_paths(study)
    _draw_covers(study, by_seed[0])
    _draw_others(study, by_seed[0])


def _measure_graphs(study: Study, seed: int) -> list[MeasuredGraph]:
    """Measure one seed's graphs. Only the first seed's get two and three paths, which are most of the work."""
    rng = np.random.default_rng(seed)
    shapes = [(size, attachment) for size in _SIZES for attachment in _ATTACHMENTS if attachment < size]
    if study.full:
        shapes = sorted(islice(cycle(shapes), _PAPER_GRAPH_COUNT))
    graphs = []
    for number, (size, attachment) in enumerate(shapes, 1):
        study.progress(f"seed {seed}, graph {number} of {len(shapes)}: {size:,} nodes, attachment {attachment}")
        sample_size = 0
        if seed == study.seed:
            sample_size = size if study.full else _SAMPLE_SIZE
        graphs.append(measure(size, attachment, int(rng.integers(2**32)), sample_size))
    return graphs


def measure(size: int, attachment: int, seed: int, sample_size: int) -> MeasuredGraph:
    """Draw a graph, and measure every node's cover for one path and a sample's for up to three."""
    network = barabasi_albert(size, attachment, seed)
    (node_covers,) = covers(AllocationGraph(network), network.switches, [_ALPHA])
    sources = _sample_sources(size, seed, sample_size)
    sample_covers = np.tile(node_covers[sources], (_MAX_PATHS, 1))
    can_gain = node_covers[sources] < 1
    if attachment > 1 and can_gain.any():  # a tree has no second path
        sample_covers[:, can_gain] = _covers_by_path_count(network, sources[can_gain])

    ends = network.tails.astype(np.int32), network.heads.astype(np.int32)
    diameter = int(shortest_path(csr_array((np.ones(len(network.tails)), ends)), unweighted=True).max())
    return MeasuredGraph(attachment, seed, diameter, np.bincount(network.tails), node_covers, sample_covers)


def measure_sample(size: int, attachment: int, seed: int, sample_size: int) -> Floats:
    """Return the `sample_covers` that `measure` gives, without the work for all pairs."""
    return _covers_by_path_count(barabasi_albert(size, attachment, seed), _sample_sources(size, seed, sample_size))


def _sample_sources(size: int, seed: int, sample_size: int) -> Ints:
    return np.random.default_rng(seed).permutation(size)[:sample_size]


def _covers_by_path_count(network: Network, sources: Ints) -> Floats:
    """Return each source's cover (column) with one, two and three paths a pair (row)."""
    graph = FactoredGraph(AllocationGraph(network))
    table = np.zeros((_MAX_PATHS, len(sources)))
    for column, source in enumerate(sources):
        totals = graph.allocations_from(network.switches[source], _MAX_PATHS).cumsum(axis=0)
        table[:, column] = (totals > _ALPHA).sum(axis=1) / (len(network.switches) - 1)
    return table


def _gain(sample_covers: Floats, paths: int) -> float:
    return float(100 * (np.median(sample_covers[paths - 1]) / np.median(sample_covers[0]) - 1))


def judge_one_path(study: Study, by_seed: GraphsBySeed) -> None:
    """Judge the claims of section 5.2 about Figures 2, 5 and 6."""
    medians = [[graph.median_cover for graph in graphs] for graphs in by_seed]
    _judge_every_graph(study, "median cover", _CLAIMED_MEDIAN_COVER, by_seed, medians)
    maxima = [[graph.covers.max() for graph in graphs] for graphs in by_seed]
    _judge_every_graph(study, "best node's cover", _CLAIMED_BEST_COVER, by_seed, maxima)

    minima = [min(float(graph.covers.min()) for graph in graphs if graph.size >= _MIN_LARGE_SIZE) for graphs in by_seed]
    judgement = at_most(_A_FEW_PERCENT, minima, f"the lowest from {_MIN_LARGE_SIZE:,} nodes on", "{:.1%}")
    study.claim(
        "worst node's cover",
        f"a few percent in large graphs (read as under {_A_FEW_PERCENT:.0%})",
        judgement.by_our_threshold(f"{_A_FEW_PERCENT:.0%} is a few percent"),
    )
    _judge_diameter(study, by_seed)
    _judge_degree(study, by_seed)


def _judge_every_graph(
    study: Study, subject: str, limit: float, by_seed: GraphsBySeed, values: Sequence[Sequence[float]]
) -> None:
    """Judge the claim that a figure is above a limit in every graph. `values` is laid out as `by_seed` is."""
    judgement = above(limit, [min(row) for row in values], f"the lowest of {len(by_seed[0])} graphs", "{:.1%}")
    all_graphs = [graph for graphs in by_seed for graph in graphs]
    failing = [graph for graph, value in zip(all_graphs, np.ravel(values), strict=True) if value <= limit]
    if failing:
        trees = sum(graph.attachment == 1 for graph in failing)
        smallest = min(graph.size for graph in failing)
        judgement = judgement.with_note(
            f"It fails in {len(failing)} of {len(all_graphs):,} graphs, from {smallest:,} nodes on; "
            f"trees among them: {trees}. The paper does not list its graphs."
        )
    study.claim(subject, f"above {limit:.0%} in every graph", judgement)


def _judge_diameter(study: Study, by_seed: GraphsBySeed) -> None:
    picks = []  # of each seed's largest graphs: that of the lowest diameter, of the best cover, of the highest diameter
    for graphs in by_seed:
        largest = sorted((graph for graph in graphs if graph.size == _SIZES[-1]), key=lambda graph: graph.diameter)
        picks.append((largest[0], max(largest, key=lambda graph: graph.median_cover), largest[-1]))
    held = [low.diameter < best.diameter < high.diameter for low, best, high in picks]
    low, best, high = (spread([graph.median_cover for graph in kind], "{:.0%}") for kind in zip(*picks, strict=True))
    finding = f"at {_SIZES[-1]:,} nodes, at the lowest diameter: {low}; at the best: {best}; at the highest: {high}"
    study.claim("diameter", "the median cover is lower where the diameter is low or high", over_seeds(held, finding))


def _judge_degree(study: Study, by_seed: GraphsBySeed) -> None:
    held = []
    tested = 0
    positive = 0
    for graphs in by_seed:
        uneven = [graph for graph in graphs if graph.covers.min() < _NEARLY_FULL_COVER]
        rising = sum(bool(np.corrcoef(graph.degrees, graph.covers)[0, 1] > 0) for graph in uneven)
        held.append(0 < rising == len(uneven))
        tested += len(uneven)
        positive += rising
    finding = (
        f"they correlate positively in {positive} of the {tested} graphs "
        f"that have a cover under {_NEARLY_FULL_COVER:.0%}"
    )
    judgement = over_seeds(held, finding).by_our_threshold("a positive correlation in every such graph")
    study.claim("degree", "a node's cover rises with its degree", judgement)


def _more_paths(study: Study) -> None:
    """Figure 3: measure what three paths add in a small and a large graph, over more attachments."""
    sizes = _MAX_SMALL_SIZE, _SIZES[-1]
    sample_size = 2 * _SAMPLE_SIZE if study.full else _SAMPLE_SIZE
    rows = []
    for seed in study.seeds:
        study.progress(f"seed {seed}, three paths by attachment")
        rng = np.random.default_rng([seed, 1])
        for size, attachment in product(sizes, _FINE_ATTACHMENTS):
            sample = measure_sample(size, attachment, int(rng.integers(2**32)), sample_size)
            rows.append((seed, size, attachment, sample.shape[1], float(np.median(sample[0])), _gain(sample, 3)))
    study.table("attachment", ("study_seed", "nodes", "attachment", "sources", "median_cover", "rise_percent"), rows)
    # Each has a row for each seed and a column for each attachment.
    small, large = np.reshape([row[-1] for row in rows], (study.seed_count, len(sizes), -1)).swapaxes(0, 1)

    peak = _FINE_ATTACHMENTS[int(np.median(large, axis=0).argmax())]
    judgement = above(_CLAIMED_GAIN, large.max(axis=1).tolist(), f"the largest rise at {_SIZES[-1]:,} nodes", "{:.0f}%")
    note = f"It peaks at attachment {peak}. The paper's own medians of over 50% leave no room for a rise of 100%."
    study.claim("three paths", f"raise the median cover by up to over {_CLAIMED_GAIN}%", judgement.with_note(note))
    label = f"three paths' mean rise at {_SIZES[-1]:,} nodes less that at {_MAX_SMALL_SIZE}, in points"
    study.claim("small graphs", "gain less from more paths", above(0, (large - small).mean(axis=1).tolist(), label))

    axes = study.figure("attachment").subplots()
    for size, gains in zip(sizes, (small, large), strict=True):
        axes.plot(_FINE_ATTACHMENTS, np.median(gains, axis=0), "o-", label=f"{size:,} nodes")
        axes.fill_between(_FINE_ATTACHMENTS, gains.min(axis=0), gains.max(axis=0), alpha=0.15)
    axes.axhline(_CLAIMED_GAIN, color="0.4", linestyle=":", label="the paper's best is above this")
    axes.set(xlabel="attachment", ylabel=_GAIN_LABEL, xticks=_FINE_ATTACHMENTS)
    axes.set_title(f"Three paths: median and range over {study.seed_count} seeds")
    axes.legend(loc="center right")


def _tabulate(study: Study, by_seed: GraphsBySeed) -> None:
    def cover_row(graph: MeasuredGraph, paths: int, source_covers: Floats) -> tuple[float, ...]:
        shape = graph.size, graph.attachment, graph.seed, float(graph.degrees.mean()), graph.diameter
        return *shape, paths, len(source_covers), *min_median_max(source_covers)

    graphs = by_seed[0]
    figures = "min_cover", "median_cover", "max_cover"
    header = "nodes", "attachment", "seed", "average_degree", "diameter", "paths", "sources", *figures
    study.table("cover", header, (cover_row(graph, 1, graph.covers) for graph in graphs))
    study.table(
        "multipath",
        header,
        (cover_row(graph, paths, row) for graph in graphs for paths, row in enumerate(graph.sample_covers, 1)),
    )
    example = _example(graphs)
    nodes = zip(example.degrees, example.covers, strict=True)
    study.table(
        "degree",
        ("nodes", "attachment", "seed", "degree", "cover"),
        ((example.size, example.attachment, example.seed, degree, cover) for degree, cover in nodes),
    )
    study.table(
        "cover-by-seed",
        ("study_seed", "nodes", "attachment", "seed", "diameter", *figures),
        (
            (seed, graph.size, graph.attachment, graph.seed, graph.diameter, *min_median_max(graph.covers))
            for seed, seed_graphs in zip(study.seeds, by_seed, strict=True)
            for graph in seed_graphs
        ),
    )


def _example(graphs: Sequence[MeasuredGraph]) -> MeasuredGraph:
    """Pick the graph that is shown node by node. The paper does not say which it chose."""
    return next(graph for graph in graphs if graph.size == _SIZES[-1] and graph.attachment == 2)


def _draw_covers(study: Study, graphs: Sequence[MeasuredGraph]) -> None:
    by_size, by_diameter = study.figure("cover", width=10).subplots(1, 2, sharey=True)
    series = np.transpose([min_median_max(graph.covers) for graph in graphs])
    for axes, positions in (
        (by_size, [graph.size for graph in graphs]),
        (by_diameter, [graph.diameter for graph in graphs]),
    ):
        for values, label, marker in zip(series, ("minimum", "median", "maximum"), "x.+", strict=True):
            axes.plot(positions, values, marker, label=label)
        axes.axhline(_CLAIMED_MEDIAN_COVER, color="C1", linestyle=":", label="the paper's least median")
        axes.axhline(_CLAIMED_BEST_COVER, color="C2", linestyle=":", label="the paper's least maximum")
    by_size.set(ylabel=_COVER_LABEL, ylim=_COVER_AXIS)
    by_size.legend(loc="lower left")
    by_diameter.set(xlabel="diameter")
    by_diameter.xaxis.get_major_locator().set_params(integer=True)
    _label_sizes(by_size)


def _draw_others(study: Study, graphs: Sequence[MeasuredGraph]) -> None:
    """Draw the gain of more paths, the graphs' shapes, and one graph's cover by degree."""
    axes = study.figure("multipath").subplots()
    sizes = [graph.size for graph in graphs]
    for paths, marker in (2, "x"), (3, "+"):
        axes.plot(sizes, [graph.gain(paths) for graph in graphs], marker, label=f"{paths} paths")
    axes.axhline(_CLAIMED_GAIN, color="C1", linestyle=":", label="the paper's best with 3 paths is above this")
    axes.set(ylabel=_GAIN_LABEL)
    axes.legend(loc="center left")
    _label_sizes(axes)

    axes = study.figure("graphs").subplots()
    axes.plot([graph.degrees.mean() for graph in graphs], [graph.diameter for graph in graphs], "o", alpha=0.5)
    axes.set(xlabel="average degree", ylabel="diameter")

    example = _example(graphs)
    axes = study.figure("degree").subplots()
    axes.semilogx(example.degrees, example.covers, ".", alpha=0.4)
    title = f"{example.size:,} nodes, attachment {example.attachment}"
    axes.set(xlabel="degree", ylabel=_COVER_LABEL, title=title, ylim=_COVER_AXIS)


def _label_sizes(axes: Axes) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(_SIZES, map(str, _SIZES))
    axes.set_xlabel("nodes")
