"""Giuliari, Wyss, Legner and Perrig, section 5 and appendix G: the cover of Barabási-Albert graphs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, compress, cycle, islice, product

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fairmeter import Floats, Ints, Network
from fairmeter.plugins.gma import AllocationGraph
from fairmeter.plugins.gma import covers as gma_covers
from fairmeter.plugins.gma._cover import FactoredGraph
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import above, at_most, over_seeds, quantiles, spread
from fairmeter.topos import barabasi_albert

ALPHA = 1e-4
SIZES = [2**power for power in range(3, 12)]
SMALL, LARGE = 64, 1024


@dataclass(frozen=True, eq=False)
class Graph:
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
        return gain(self.sampled, paths)


def measure(size: int, attachment: int, seed: int, sample: int) -> Graph:
    """A random graph, with more paths than one for a `sample` of its sources."""
    network = barabasi_albert(size, attachment, seed)
    graph = AllocationGraph(network)
    covers, sources = (
        gma_covers(graph, network.switches, [ALPHA])[0],
        np.random.default_rng(seed).permutation(size)[:sample],
    )
    sampled = np.tile(covers[sources], (3, 1))
    if attachment > 1:  # a tree has no second path, and a source that covers everything needs none
        short = covers[sources] < 1
        sampled[:, short] = _covers_by_paths(network, graph, sources[short])
    links = csr_array((np.ones(len(network.tails)), (network.tails.astype(np.int32), network.heads.astype(np.int32))))
    diameter = int(shortest_path(links, unweighted=True).max())
    return Graph(attachment, seed, diameter, np.bincount(network.tails), covers, sampled)


def sample_only(size: int, attachment: int, seed: int, sample: int) -> Floats:
    """What `measure` gives as `sampled`, without the work for all pairs."""
    network = barabasi_albert(size, attachment, seed)
    return _covers_by_paths(network, AllocationGraph(network), np.random.default_rng(seed).permutation(size)[:sample])


def gain(sampled: Floats, paths: int) -> float:
    """The rise in percent from the median of the first row to that of the row for so many paths."""
    return float(100 * (np.median(sampled[paths - 1]) / np.median(sampled[0]) - 1))


def _covers_by_paths(network: Network, graph: AllocationGraph, sources: Ints) -> Floats:
    covers = np.zeros((3, len(sources)))
    if len(sources):
        factored = FactoredGraph(graph)
        for place, each in enumerate(factored.allocations_from(network.switches[source], 3) for source in sources):
            covers[:, place] = (each.cumsum(axis=0) > ALPHA).sum(axis=1) / (len(network.switches) - 1)
    return covers


Draws = Sequence[Sequence[Graph]]

_PERCENT = "{:.1%}"


def one_path(study: Study, draws: Draws) -> None:
    """Figures 2, 5 and 6."""
    _in_every_graph(study, draws, "median cover", 0.5, [[graph.median for graph in draw] for draw in draws])
    _in_every_graph(study, draws, "best node's cover", 0.89, [[graph.covers.max() for graph in draw] for draw in draws])
    least = [min(float(graph.covers.min()) for graph in draw if graph.size >= LARGE) for draw in draws]
    study.claim(
        "worst node's cover",
        "a few percent in large graphs (read as under 10%)",
        f"down to {least[0]:.1%} from {LARGE:,} nodes on",
        least[0] < 0.1,
        at_most(0.1, least, f"the lowest from {LARGE:,} nodes on", _PERCENT).by_our_threshold("10% is a few percent"),
    )
    _diameter(study, draws)
    _degree(study, draws)


def more_paths(study: Study, graphs: Sequence[Graph], attachments: Sequence[int], small: Floats, large: Floats) -> None:
    """Figure 3. `small` and `large` have three paths' gains, a row for each seed and a column for each attachment."""
    best, peak = max(graphs, key=lambda graph: graph.gain(3)), attachments[int(np.median(large, axis=0).argmax())]
    judgement = above(120, large.max(axis=1).tolist(), f"the largest rise at {SIZES[-1]:,} nodes", "{:.0f}%")
    study.claim(
        "three paths",
        "raise the median cover by up to over 120%",
        f"by up to {best.gain(3):.0f}%, and two by {best.gain(2):.0f}% ({best.name}, {best.sampled.shape[1]} sources)",
        best.gain(3) > 120,
        judgement.noting(
            f"It peaks at attachment {peak}. The paper's own medians of over 50% leave no room for a rise of 100%."
        ),
    )
    few = np.mean([graph.gain(3) for graph in graphs if graph.size <= SMALL])
    many = np.mean([graph.gain(3) for graph in graphs if graph.size >= LARGE])
    ours = f"three paths add {few:.1f}% on average up to {SMALL} nodes, {many:.1f}% from {LARGE:,} on"
    what = f"three paths' mean rise at {SIZES[-1]:,} nodes less that at {SMALL}, in points"
    judgement = above(0, (large - small).mean(axis=1).tolist(), what)
    study.claim("small graphs", "gain less from more paths", ours, bool(few < many), judgement)


def _in_every_graph(study: Study, draws: Draws, subject: str, limit: float, values: Sequence[Sequence[float]]) -> None:
    passing, worst = sum(value > limit for value in values[0]), draws[0][int(np.argmin(values[0]))]
    ours = f"in {passing} of {len(draws[0])}; the lowest is {min(values[0]):.1%} ({worst.name})"
    judgement = above(limit, [min(each) for each in values], f"the lowest of {len(draws[0])} graphs", _PERCENT)
    if failing := list(compress(chain(*draws), np.ravel(values) <= limit)):
        trees, smallest = sum(graph.attachment == 1 for graph in failing), min(graph.size for graph in failing)
        judgement = judgement.noting(
            f"It fails in {len(failing)} of {sum(map(len, draws)):,} graphs, from {smallest:,} nodes on; "
            f"trees among them: {trees}. The paper does not list its graphs."
        )
    study.claim(subject, f"above {limit:.0%} in every graph", ours, passing == len(draws[0]), judgement)


def _diameter(study: Study, draws: Draws) -> None:
    picks = []
    for draw in draws:
        largest = sorted((graph for graph in draw if graph.size == SIZES[-1]), key=lambda graph: graph.diameter)
        picks.append((largest[0], max(largest, key=lambda graph: graph.median), largest[-1]))
    held = [low.diameter < best.diameter < high.diameter for low, best, high in picks]
    ours = ", ".join(f"{graph.median:.0%} at diameter {graph.diameter}" for graph in picks[0])
    low, best, high = (spread([graph.median for graph in each], "{:.0%}") for each in zip(*picks, strict=True))
    finding = f"at {SIZES[-1]:,} nodes, at the lowest diameter: {low}; at the best: {best}; at the highest: {high}"
    paper = "the median cover is lower where the diameter is low or high"
    study.claim("diameter", paper, f"at {SIZES[-1]:,} nodes: {ours}", held[0], over_seeds(held, finding))


def _degree(study: Study, draws: Draws) -> None:
    rising = [
        [np.corrcoef(graph.degrees, graph.covers)[0, 1] > 0 for graph in draw if graph.covers.min() < 0.95]
        for draw in draws
    ]
    held = [0 < sum(each) == len(each) for each in rising]
    words = "they correlate positively in {} of the {} graphs that have a cover under 95%"
    judgement = over_seeds(held, words.format(sum(map(sum, rising)), sum(map(len, rising))))
    study.claim(
        "degree",
        "a node's cover rises with its degree",
        words.format(sum(rising[0]), len(rising[0])),
        held[0],
        judgement.by_our_threshold("a positive correlation in every such graph"),
    )


_ATTACHMENTS = [2**power for power in range(6)]
_FINER = 2, 4, 6, 8, 10, 12, 16, 32  # what more paths add peaks between two powers of two
_GRAPHS = 275  # in the paper
_SAMPLE = 32  # sources for two and three paths, at the reduced size


def reproduce(study: Study) -> None:
    """Every size with every attachment: once, or over and over until there are as many graphs as in the paper."""
    draws = [_graphs(study, seed) for seed in study.seeds]
    _tabulate(study, draws[0])
    study.table(
        "cover-by-seed",
        ("study_seed", "nodes", "attachment", "seed", "diameter", "min_cover", "median_cover", "max_cover"),
        (
            (seed, graph.size, graph.attachment, graph.seed, graph.diameter, *quantiles(graph.covers.tolist()))
            for seed, draw in zip(study.seeds, draws, strict=True)
            for graph in draw
        ),
    )
    one_path(study, draws)
    _more_paths(study, draws[0])
    _draw(study, draws[0])


def _graphs(study: Study, seed: int) -> list[Graph]:
    """Only the first seed's graphs get two and three paths, which are most of the work."""
    rng = np.random.default_rng(seed)
    shapes = [(size, attachment) for size in SIZES for attachment in _ATTACHMENTS if attachment < size]
    shapes = sorted(islice(cycle(shapes), _GRAPHS)) if study.full else shapes
    graphs = []
    for number, (size, attachment) in enumerate(shapes, 1):
        study.progress(f"seed {seed}, graph {number} of {len(shapes)}: {size:,} nodes, attachment {attachment}")
        sample = size if study.full else _SAMPLE
        graphs.append(measure(size, attachment, int(rng.integers(2**32)), sample if seed == study.seed else 0))
    return graphs


def _more_paths(study: Study, graphs: Sequence[Graph]) -> None:
    """For each seed, what three paths add in a small and a large graph of each of more attachments."""
    sizes, sample = (SMALL, SIZES[-1]), _SAMPLE * (2 if study.full else 1)
    rows = []
    for seed in study.seeds:
        study.progress(f"seed {seed}, three paths by attachment")
        rng = np.random.default_rng([seed, 1])
        for size, attachment in product(sizes, _FINER):
            sampled = sample_only(size, attachment, int(rng.integers(2**32)), sample)
            rows.append((seed, size, attachment, sampled.shape[1], float(np.median(sampled[0])), gain(sampled, 3)))
    study.table("attachment", ("study_seed", "nodes", "attachment", "sources", "median_cover", "rise_percent"), rows)
    gains = np.reshape([row[-1] for row in rows], (study.seed_count, 2, -1)).swapaxes(0, 1)
    more_paths(study, graphs, _FINER, *gains)

    axes = study.figure("attachment").subplots()
    for size, each in zip(sizes, gains, strict=True):
        axes.plot(_FINER, np.median(each, axis=0), "o-", label=f"{size:,} nodes")
        axes.fill_between(_FINER, each.min(axis=0), each.max(axis=0), alpha=0.15)
    axes.axhline(120, color="0.4", linestyle=":", label="the paper's best is above this")
    axes.set(xlabel="attachment", ylabel="rise of the median cover over one path (%)", xticks=_FINER)
    axes.set_title(f"Three paths: median and range over {study.seed_count} seeds")
    axes.legend(loc="center right")


def _tabulate(study: Study, graphs: Sequence[Graph]) -> None:
    header = "nodes attachment seed average_degree diameter paths sources min_cover median_cover max_cover"
    for name, rows in (
        ("cover", [(graph, 1, graph.covers) for graph in graphs]),
        ("multipath", [(graph, paths, row) for graph in graphs for paths, row in enumerate(graph.sampled, 1)]),
    ):
        study.table(
            name,
            header.split(),
            (
                (
                    g.size,
                    g.attachment,
                    g.seed,
                    float(g.degrees.mean()),
                    g.diameter,
                    paths,
                    len(row),
                    *quantiles(row.tolist()),
                )
                for g, paths, row in rows
            ),
        )
    shown = _example(graphs)
    study.table(
        "degree",
        ("nodes", "attachment", "seed", "degree", "cover"),
        ((shown.size, shown.attachment, shown.seed, *node) for node in zip(shown.degrees, shown.covers, strict=True)),
    )


def _example(graphs: Sequence[Graph]) -> Graph:
    """The graph that is shown node by node. The paper does not say which it chose."""
    return next(graph for graph in graphs if (graph.size, graph.attachment) == (SIZES[-1], 2))


def _draw(study: Study, graphs: Sequence[Graph]) -> None:
    sizes, diameters = [graph.size for graph in graphs], [graph.diameter for graph in graphs]
    by_size, by_diameter = study.figure("cover", 10).subplots(1, 2, sharey=True)
    spreads = np.transpose([quantiles(graph.covers.tolist()) for graph in graphs])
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
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xlabel("nodes")
