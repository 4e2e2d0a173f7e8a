"""Distributions of transfers' sizes: by name, or as a table of a CDF."""

from __future__ import annotations

import math
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import count, pairwise, permutations
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np

from fairmeter._errors import InputError
from fairmeter._model import MOST_SIZE, Flow, Network, congestion_fault, on_the_wire, parse_number, parse_size
from fairmeter._policies import suggest
from fairmeter._problems import Problem
from fairmeter.topos._generators import split_call
from fairmeter.topos._input import Document, Source, note
from fairmeter.topos._limits import MAX_FLOWS, check_count
from fairmeter.topos._schema import WorkloadEntry
from fairmeter.topos._tables import read_cdf


class Sizes(NamedTuple):
    """A distribution's mean, and the size below which a share of the transfers are. Sizes are bytes."""

    mean: float
    quantile: Callable[[float], float]


def sizes_of(given: Any, folder: Path) -> Sizes:
    """The distribution that a size, a name with its values, a file or a list of points stands for."""
    if isinstance(given, list):
        if not all(isinstance(point, list | tuple) and len(point) == 2 for point in given):
            raise InputError("each point must be [size, the share of transfers that are no larger]")
        return _table([(f"point {number}", str(size), str(share)) for number, (size, share) in enumerate(given, 1)])
    text = str(given).strip()
    if source := Source.find(text, folder):
        return _table(read_cdf(source))
    if re.search(r"\.[a-z]{3,4}$", text.partition(",")[0]):
        raise InputError(f"{folder / os.path.expanduser(text)}: no such file")
    if not text[:1].isalpha():
        return _fixed(parse_size(given))
    name, plain, named = split_call(text)
    if name not in _NAMED:
        raise InputError(f"must be a size, a distribution or a file, not {text!r}; {suggest(name, _NAMED)}")
    make, keys = _NAMED[name]
    if len(plain) > len(keys) or (unknown := next((key for key in named if key not in keys[len(plain) :]), None)):
        what = "too many values" if len(plain) > len(keys) else f"{unknown!r} is unknown, or given twice"
        raise InputError(f"{name}: {what}; it takes {', '.join(keys)}")
    words, values = dict(zip(keys, plain, strict=False)) | named, {}
    if keys[0] not in words:
        raise InputError(f"{name}: it needs a {keys[0]}, as in {name},{keys[0]}=100kB")
    for key, word in words.items():
        try:
            values[key.replace("max", "most")] = parse_number(word) if key == "shape" else parse_size(word)
        except InputError as error:
            raise InputError(f"{name}: {key}: {error}") from None
    return make(**values)


def _fixed(size: float) -> Sizes:
    return Sizes(size, lambda _: size)


def _exponential(mean: float) -> Sizes:
    return Sizes(mean, lambda share: -mean * math.log1p(-share))


def _pareto(mean: float, shape: float = 1.5, most: float = MOST_SIZE) -> Sizes:
    if shape <= 1:
        raise InputError(f"pareto: shape: must be above 1, or there is no mean, not {shape:g}")
    if most < mean:
        raise InputError("pareto: max: must not be below the mean")
    least = mean * (shape - 1) / shape
    cut_off = least * (least / most) ** (shape - 1) / (shape - 1)
    return Sizes(mean - cut_off, lambda share: min(least * (1 - share) ** (-1 / shape), most))


_NAMED: dict[str, tuple[Callable[..., Sizes], tuple[str, ...]]] = {
    "fixed": (_fixed, ("size",)),
    "exponential": (_exponential, ("mean",)),
    "pareto": (_pareto, ("mean", "shape", "max")),
}


def _table(rows: Sequence[tuple[str, str, str]]) -> Sizes:
    """Each row is a place, a size and a cumulative share. Sizes are spread evenly between one row and the next."""
    if not rows:
        raise InputError("a CDF needs at least one point")
    sizes: list[float] = []
    shares: list[float] = []
    for where, size, share in rows:
        try:
            sizes.append(0 if re.fullmatch(r"0+([.,]0*)?\D*", size) else parse_size(size))
            shares.append(parse_number(share.removesuffix("%")) / (100 if share.endswith("%") else 1))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if sizes[-1] < max(sizes[-2:]) or shares[-1] < max(shares[-2:]):
            raise InputError(f"{where}: neither the sizes nor the cumulative shares may fall from row to row")
    if not any(math.isclose(shares[-1], whole, rel_tol=1e-3) for whole in (1, 100)):
        raise InputError(f"{rows[-1][0]}: a CDF must end at 1 or 100%, not {rows[-1][2]}")
    points = list(zip([sizes[0], *sizes], [0.0, *(share / shares[-1] for share in shares)], strict=True))
    edges = [share for _, share in points]

    def quantile(share: float) -> float:
        above = bisect_right(edges, share)
        (low, before), (high, after) = points[above - 1], points[above]
        return low + (high - low) * (share - before) / (after - before)

    mean = sum((low + high) / 2 * (after - before) for (low, before), (high, after) in pairwise(points))
    if mean < 1:
        raise InputError(f"{rows[-1][0]}: the sizes must be bytes, above zero")
    return Sizes(mean, quantile)


Pair = tuple[str, str]
_MOST_PAIRS = 20_000  # whose paths are followed to find the busiest link
_SHARED = {"protocol", "congestion", "demand", "weight", "priority", "group"}  # by all of a workload's transfers


def workload_flows(
    document: Document, entries: Sequence[WorkloadEntry], network: Network, others: Sequence[Flow], ecmp: bool
) -> list[Flow]:
    """The transfers of a scenario's workloads, which come beside some `others`."""
    flows: list[Flow] = []
    taken = {flow.name for flow in others}
    for number, entry in enumerate(entries):
        for flow in _transfers(document, number, entry, network, ecmp, MAX_FLOWS - len(taken)):
            if flow.name in taken:
                raise document.error(("workloads", number, "name"), f"another flow is called {flow.name}")
            taken.add(flow.name)
            flows.append(flow)
    return flows


def _transfers(
    document: Document, number: int, entry: WorkloadEntry, network: Network, ecmp: bool, room: int
) -> Iterator[Flow]:
    place = "workloads", number
    for one, other in (("load", "arrivals"), ("count", "duration")):
        if (getattr(entry, one) is None) == (getattr(entry, other) is None):
            raise document.error(place, f"give exactly one of {one} and {other}")
    if entry.congestion and (fault := congestion_fault(entry.congestion, entry.protocol)):
        raise document.error((*place, "congestion"), fault)
    with document.at((*place, "sizes")):
        sizes = sizes_of(entry.sizes, document.folder)
    with document.at((*place, "pairs")):
        pick, sample = _pairs(entry.pairs, network)
        load_of_one = _busiest(network, sample, ecmp) * on_the_wire(sizes.mean, entry.protocol) / 125_000
    if entry.load and not load_of_one:
        raise document.error((*place, "load"), "no link limits these pairs; give arrivals instead")
    arrivals = entry.arrivals or (entry.load or 0) / load_of_one
    with document.at(place):
        check_count(entry.count or round(min(arrivals * (entry.duration or 0), 1e18)), room, "flows")
    if arrivals * load_of_one >= 1 - 1e-9:
        note(f"workloads.{number} loads its busiest link to {arrivals * load_of_one:.0%}, so transfers will pile up")

    # Of its methods, only random() is sure to give the same numbers in every Python. Each transfer takes three, so
    # that another load gives the same transfers at other times.
    dice, elapsed = Random(f"{entry.seed} {number}").random, 0.0
    stem, shared = entry.name or f"w{number + 1}", entry.model_dump(include=_SHARED)
    for serial in range(1, entry.count + 1) if entry.count else count(1):
        elapsed -= math.log1p(-dice()) / arrivals
        if entry.duration is not None and elapsed >= entry.duration:
            if serial == 1:
                raise document.error((*place, "duration"), f"at {arrivals:.3g} a second, nothing arrives in this time")
            return
        ends, size = pick(dice()), min(max(round(sizes.quantile(dice())), 1), MOST_SIZE)
        with document.at(place):
            flow = Flow(f"{stem}-{serial}", *ends, start=round(entry.start + elapsed, 6), size=size, **shared)
        yield flow


def _pairs(given: Sequence[Pair] | str, network: Network) -> tuple[Callable[[float], Pair], list[Pair]]:
    """What picks a pair by a number from 0 to 1, and the pairs, or a fair sample of them."""
    if not isinstance(given, str):
        if not given:
            raise InputError("must list a pair, or be random")
        for src, dst in given:
            if unknown := [node for node in (src, dst) if node not in network.index]:
                raise InputError(f"no host or switch is called {unknown[0]}; {suggest(unknown[0], network.nodes)}")
            if src == dst:
                raise InputError(f"a pair's ends must differ, but both are {src}")
        return lambda share: given[int(share * len(given))], list(given)
    ends = [host.name for host in network.hosts] or network.switches
    if not (pairs := len(ends) * (len(ends) - 1)):
        raise InputError("random pairs need two hosts or, without hosts, two switches")

    def pick(share: float) -> Pair:
        first, other = divmod(int(share * pairs), len(ends) - 1)
        return ends[first], ends[other + (other >= first)]

    if pairs <= _MOST_PAIRS:
        return pick, list(permutations(ends, 2))
    dice = Random(0).random
    return pick, [pick(dice()) for _ in range(_MOST_PAIRS)]


def _busiest(network: Network, pairs: Sequence[Pair], ecmp: bool) -> float:
    """The load of the busiest link when some pairs together send 1 Mbit/s, in equal parts, on their default paths."""
    routing = Problem(network, tuple(Flow(str(number), *pair) for number, pair in enumerate(pairs)), ecmp=ecmp).routing
    for number in np.flatnonzero(routing.counts == 0).tolist():
        raise InputError(f"there is no route from {pairs[number][0]} to {pairs[number][1]}")
    loads = routing.incidence.T @ np.full(len(pairs), 1 / len(pairs))
    return float(np.max(loads[loads > 0] / network.capacities[loads > 0], initial=0.0))
