"""Make a workload's transfers: Poisson arrivals between pairs of nodes, with sizes from a distribution.

Only `Random.random()` is used, since no other method is sure to give the same numbers in every Python. Each draw is a
share from 0 to 1, which an inverse distribution function turns into a time, a pair or a size.
"""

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

from fairmeter._errors import InputError, Subject
from fairmeter._model import Flow, Network, congestion_fault, on_the_wire
from fairmeter._policy import suggest
from fairmeter._problem import Problem
from fairmeter._routing_rule import RoutingRule
from fairmeter._units import BYTES_PER_MBIT, MAX_SIZE, parse_number, parse_size
from fairmeter.topos._generators import split_call
from fairmeter.topos._input._diagnostics import Location, note
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import MissingFileError, Source
from fairmeter.topos._limits import MAX_FLOWS, check_count
from fairmeter.topos._schema import WorkloadEntry
from fairmeter.topos._tables._cdf import CdfPoint, parse_size_unit, read_cdf

Pair = tuple[str, str]

_MAX_ROUTED_PAIRS = 20_000  # whose paths are followed to find the busiest link
_MAX_EXPECTED_COUNT = 1e18  # keeps an infinite product from being rounded
_FULL_LOAD = 1 - 1e-9
_CDF_END_TOLERANCE = 1e-3
_SHARED_FIELDS = {"protocol", "congestion", "demand", "weight", "priority", "group"}  # by all of a workload's transfers


def workload_flows(
    document: Document,
    entries: Sequence[WorkloadEntry],
    network: Network,
    *,
    other_flows: Sequence[Flow],
    rule: RoutingRule,
) -> list[Flow]:
    """Make the transfers of a scenario's workloads. They share the names and the limit with `other_flows`."""
    flows: list[Flow] = []
    names = {flow.name for flow in other_flows}
    for index, entry in enumerate(entries):
        workload = _Workload(document, index, entry, network, rule=rule)
        for flow in workload.transfers(max_count=MAX_FLOWS - len(names)):
            if flow.name in names:
                raise document.error(("workloads", index, "name"), f"another flow is called {flow.name}")
            names.add(flow.name)
            flows.append(flow)
    return flows


class _Workload:
    """One checked entry of a scenario's `workloads`."""

    def __init__(
        self, document: Document, index: int, entry: WorkloadEntry, network: Network, *, rule: RoutingRule
    ) -> None:
        self._document = document
        self._index = index
        self._entry = entry
        self._place = place = ("workloads", index)
        for one, other in (("load", "arrivals"), ("count", "duration")):
            if (getattr(entry, one) is None) == (getattr(entry, other) is None):
                raise document.error(place, f"give exactly one of {one} and {other}")
        if entry.congestion and (cause := congestion_fault(entry.congestion, entry.protocol)):
            raise document.error((*place, "congestion"), cause)
        with document.at((*place, "sizes")):
            self._sizes = _parse_sizes(entry.sizes, document.folder)
        with document.at((*place, "pairs")):
            self._pairs = _parse_pairs(entry.pairs, network)
            utilization = _max_utilization(network, self._pairs.sample, rule)
        # The load on the busiest link if one transfer arrives each second.
        self._unit_load = utilization * on_the_wire(self._sizes.mean, entry.protocol) / BYTES_PER_MBIT

    def _arrival_rate(self) -> float:
        """Compute how many transfers arrive in a second."""
        if self._entry.arrivals is not None:
            return self._entry.arrivals
        if not self._unit_load:
            raise self._document.error((*self._place, "load"), "no link limits these pairs; give arrivals instead")
        assert self._entry.load is not None
        return self._entry.load / self._unit_load

    def _expected_count(self, arrival_rate: float) -> int:
        if self._entry.count is not None:
            return self._entry.count
        assert self._entry.duration is not None
        return round(min(arrival_rate * self._entry.duration, _MAX_EXPECTED_COUNT))

    def transfers(self, max_count: int) -> Iterator[Flow]:
        """Yield the transfers in order of arrival. Refuse a workload that expects more than `max_count`."""
        entry = self._entry
        arrival_rate = self._arrival_rate()
        with self._document.at(self._place):
            check_count(self._expected_count(arrival_rate), max_count, "flows")
        load = arrival_rate * self._unit_load
        if load >= _FULL_LOAD:
            note(f"workloads.{self._index} loads its busiest link to {load:.0%}, so transfers will pile up")

        rng = Random(f"{entry.seed} {self._index}")
        prefix = entry.name or f"w{self._index + 1}"
        shared = entry.model_dump(include=_SHARED_FIELDS)
        elapsed = 0.0
        # Each transfer takes three draws, so that another load gives the same transfers at other times.
        for number in count(1):
            elapsed -= math.log1p(-rng.random()) / arrival_rate
            if entry.duration is not None and elapsed >= entry.duration:
                if number == 1:
                    cause = f"at {arrival_rate:.3g} a second, nothing arrives in this time"
                    raise self._document.error((*self._place, "duration"), cause)
                return
            src, dst = self._pairs.pick(rng.random())
            size = round(self._sizes.quantile(rng.random()))
            size = min(max(size, 1), MAX_SIZE)
            start = round(entry.start + elapsed, 6)
            with self._document.at(self._place):
                flow = Flow(f"{prefix}-{number}", src, dst, start=start, size=size, **shared)
            yield flow
            if number == entry.count:
                return


# Pairs of nodes.


class _PairDistribution(NamedTuple):
    pick: Callable[[float], Pair]  # takes a share from 0 to 1
    sample: list[Pair]  # all the pairs or, if they are many, a uniform sample


def _parse_pairs(pairs: Sequence[Pair] | str, network: Network) -> _PairDistribution:
    if isinstance(pairs, str):
        return _random_pairs(network)
    if not pairs:
        raise InputError("must list a pair, or be random")
    for src, dst in pairs:
        for node in (src, dst):
            if node not in network.index:
                raise InputError(f"no host or switch is called {node}; {suggest(node, network.nodes)}")
        if src == dst:
            raise InputError(f"a pair's ends must differ, but both are {src}")
    return _PairDistribution(lambda share: pairs[int(share * len(pairs))], list(pairs))


def _random_pairs(network: Network) -> _PairDistribution:
    ends = [host.name for host in network.hosts] or network.switches
    pair_count = len(ends) * (len(ends) - 1)
    if not pair_count:
        raise InputError("random pairs need two hosts or, without hosts, two switches")

    def pick(share: float) -> Pair:
        src, dst = divmod(int(share * pair_count), len(ends) - 1)
        if dst >= src:  # skip the source itself
            dst += 1
        return ends[src], ends[dst]

    if pair_count <= _MAX_ROUTED_PAIRS:
        return _PairDistribution(pick, list(permutations(ends, 2)))
    rng = Random(0)
    return _PairDistribution(pick, [pick(rng.random()) for _ in range(_MAX_ROUTED_PAIRS)])


def _max_utilization(network: Network, pairs: Sequence[Pair], rule: RoutingRule) -> float:
    """Compute the busiest link's utilization when `pairs` send 1 Mbit/s in all, in equal parts, on default paths."""
    flows = tuple(Flow(str(index), src, dst) for index, (src, dst) in enumerate(pairs))
    routing = Problem(network, flows, ecmp=rule.ecmp, by=rule.by).routing
    unrouted = np.flatnonzero(routing.counts == 0)
    if unrouted.size:
        src, dst = pairs[int(unrouted[0])]
        raise InputError(f"there is no route from {src} to {dst}")
    loads = routing.incidence.T @ np.full(len(pairs), 1 / len(pairs))
    used = loads > 0
    return float(np.max(loads[used] / network.capacities[used], initial=0.0))


# Sizes, in bytes.


class _SizeDistribution(NamedTuple):
    mean: float
    quantile: Callable[[float], float]  # the size below which a share of the transfers are


def _parse_sizes(value: Any, folder: Path) -> _SizeDistribution:
    """Parse a workload's `sizes`: one size, a named distribution, or a CDF in a file or a list."""
    if isinstance(value, list):
        if not all(isinstance(point, list | tuple) and len(point) == 2 for point in value):
            raise InputError("each point must be [size, the share of transfers that are no larger]")
        points = [
            CdfPoint(Location("", subject=Subject("point", str(number))), str(size), str(share))
            for number, (size, share) in enumerate(value, 1)
        ]
        return _empirical(points)
    text = str(value).strip()
    if source := Source.find(text, folder, parse_size_unit):
        return _empirical(read_cdf(source))
    if re.search(r"\.[a-z]{3,4}$", text.partition(",")[0]):
        raise MissingFileError("no such file", file=str(folder / os.path.expanduser(text)))
    if text[:1].isalpha():
        return _parse_named_distribution(text)
    return _fixed(parse_size(value))


def _parse_named_distribution(text: str) -> _SizeDistribution:
    name, positional, named = split_call(text)
    if name not in _DISTRIBUTIONS:
        raise InputError(f"must be a size, a distribution or a file, not {text!r}; {suggest(name, _DISTRIBUTIONS)}")
    make, keys = _DISTRIBUTIONS[name]
    usage = f"it takes {', '.join(keys)}"
    if len(positional) > len(keys):
        raise InputError(f"{name}: too many values; {usage}")
    for key in named:
        if key not in keys[len(positional) :]:
            raise InputError(f"{name}: {key!r} is unknown, or given twice; {usage}")
    texts = dict(zip(keys, positional, strict=False)) | named
    if keys[0] not in texts:
        raise InputError(f"{name}: it needs a {keys[0]}, as in {name},{keys[0]}=100kB")
    arguments = {}
    for key, argument in texts.items():
        parameter = "max_size" if key == "max" else key
        try:
            arguments[parameter] = parse_number(argument) if key == "shape" else parse_size(argument)
        except InputError as error:
            raise InputError(f"{name}: {key}: {error}") from None
    return make(**arguments)


def _fixed(size: float) -> _SizeDistribution:
    return _SizeDistribution(size, lambda _: size)


def _exponential(mean: float) -> _SizeDistribution:
    return _SizeDistribution(mean, lambda share: -mean * math.log1p(-share))


def _pareto(mean: float, shape: float = 1.5, max_size: float = MAX_SIZE) -> _SizeDistribution:
    """Make a Pareto distribution that would have `mean`, and cap its sizes at `max_size`, which lowers the mean."""
    if shape <= 1:
        raise InputError(f"pareto: shape: must be above 1, or there is no mean, not {shape:g}")
    if max_size < mean:
        raise InputError("pareto: max: must not be below the mean")
    scale = mean * (shape - 1) / shape
    lost_to_cap = scale * (scale / max_size) ** (shape - 1) / (shape - 1)
    return _SizeDistribution(mean - lost_to_cap, lambda share: min(scale * (1 - share) ** (-1 / shape), max_size))


_DISTRIBUTIONS: dict[str, tuple[Callable[..., _SizeDistribution], tuple[str, ...]]] = {
    "fixed": (_fixed, ("size",)),
    "exponential": (_exponential, ("mean",)),
    "pareto": (_pareto, ("mean", "shape", "max")),
}


def _empirical(points: Sequence[CdfPoint]) -> _SizeDistribution:
    """Make the distribution of a CDF. Sizes are spread evenly between one point and the next."""
    if not points:
        raise InputError("a CDF needs at least one point")
    sizes: list[float] = []
    shares: list[float] = []
    for point in points:
        size, share = _parse_point(point)
        if sizes and (size < sizes[-1] or share < shares[-1]):
            raise point.location.error("neither the sizes nor the cumulative shares may fall from row to row")
        sizes.append(size)
        shares.append(share)
    last = points[-1]
    total = shares[-1]
    if not any(math.isclose(total, whole, rel_tol=_CDF_END_TOLERANCE) for whole in (1, 100)):
        raise last.location.error(f"a CDF must end at 1 or 100%, not {last.share}")
    # All transfers up to the first point's share have the first point's size.
    sizes = [sizes[0], *sizes]
    shares = [0.0, *(share / total for share in shares)]

    def quantile(share: float) -> float:
        upper = bisect_right(shares, share)
        lower = upper - 1
        rise = (sizes[upper] - sizes[lower]) * (share - shares[lower])
        return sizes[lower] + rise / (shares[upper] - shares[lower])

    midpoints = [(low + high) / 2 for low, high in pairwise(sizes)]
    probabilities = [high - low for low, high in pairwise(shares)]
    mean = sum(size * probability for size, probability in zip(midpoints, probabilities, strict=True))
    if mean < 1:
        raise last.location.error("the sizes must be bytes, above zero")
    return _SizeDistribution(mean, quantile)


def _parse_point(point: CdfPoint) -> tuple[float, float]:
    """Parse a point's size, which may be zero here, and its share."""
    try:
        size = 0 if re.fullmatch(r"0+([.,]0*)?\D*", point.size) else parse_size(point.size)
        share = parse_number(point.share.removesuffix("%"))
    except InputError as error:
        raise point.location.error(error) from None
    if point.share.endswith("%"):
        share /= 100
    return size, share
