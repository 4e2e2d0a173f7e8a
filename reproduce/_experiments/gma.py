"""Giuliari, Wyss, Legner and Perrig, section 5 and appendix G: the cover of Barabási-Albert graphs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, islice, product

import numpy as np
from matplotlib.axes import Axes

from fairmeter.reproduce._gma import claims
from fairmeter.reproduce._gma.graphs import SIZES, SMALL, Graph, gain, measure, sample_only
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import quantiles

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
    claims.one_path(study, draws)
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
    claims.more_paths(study, graphs, _FINER, *gains)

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
