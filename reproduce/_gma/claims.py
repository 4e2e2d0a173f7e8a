"""Section 5.2's claims. A draw is one seed's graphs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np

from fairmeter import Floats
from fairmeter.reproduce._gma.graphs import LARGE, SIZES, SMALL, Graph
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._verdicts import above, at_most, over_seeds, spread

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
