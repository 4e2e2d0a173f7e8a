"""Make a scenario's flows from a list, a file or a traffic model, and check them against the network."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise, permutations
from pathlib import Path
from random import Random

from fairmeter._errors import InputError
from fairmeter._model import Flow, FlowNames, Network, congestion_fault
from fairmeter._policy import suggest
from fairmeter._series import DemandSeries
from fairmeter.topos._generators import split_call, with_text_arguments
from fairmeter.topos._input._diagnostics import note
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import SERIES_CHOICES, MissingFileError, Source
from fairmeter.topos._limits import MAX_FLOWS
from fairmeter.topos._schema import FlowEntry, validate
from fairmeter.topos._topology import Demand, Topology


def generated_flows(
    document: Document, spec: str | None, topology: Topology, network: Network
) -> tuple[list[Flow], DemandSeries | None]:
    """Make the flows that `spec` stands for: `demands`, `all-pairs`, `gravity` or a file. Only a file has a series.

    None stands for the topology's demands if it has any, and otherwise for all pairs.
    """
    has_demands = bool(topology.flows or topology.demands)

    def demands() -> list[Flow]:
        if not has_demands:
            raise InputError("this topology has no demands; list the flows or use all-pairs")
        return list(topology.flows) or _name_flows(topology.demands)

    def all_pairs() -> list[Flow]:
        return _name_flows((src, dst, None) for src, dst in _limited_pairs(network))

    def gravity(seed: int = 0, *, total: float | None = None) -> list[Flow]:
        if total is None:
            total = _total_capacity(network)
        return _name_flows(_gravity_demands(_endpoints(network), total, seed))

    models: dict[str, Callable[..., list[Flow]]] = {"demands": demands, "all-pairs": all_pairs, "gravity": gravity}
    if spec is None:
        spec = "demands" if has_demands else "all-pairs"
    name = spec.partition(",")[0].strip().lower()
    if name not in models:
        source = _find_file(document, spec, models)
        if source.step is None:
            return read_flows(document, network, source), None
        from fairmeter.topos._scenarios._series import read_series

        return read_series(source, network, partial(read_flows, document, network))
    with document.at(("flows",)):
        _, positional, named = split_call(spec)
        if positional or named:
            return with_text_arguments(name, models[name])(*positional, **named), None
        return models[name](), None


def _endpoints(network: Network) -> Sequence[str]:
    """List the hosts, or the switches if there are no hosts. Refuse them if they make too many pairs."""
    ends = [host.name for host in network.hosts] or network.switches
    pair_count = len(ends) * (len(ends) - 1)
    if pair_count > MAX_FLOWS:
        raise InputError(
            f"all pairs of {len(ends):,} nodes are {pair_count:,} flows, more than the limit of {MAX_FLOWS:,}; "
            "list the flows in a scenario file"
        )
    return ends


def _limited_pairs(network: Network) -> Iterable[tuple[str, str]]:
    """List the ordered pairs of endpoints that some link limits. The others could get any rate, and are left out."""
    pairs = permutations(_endpoints(network), 2)
    switches = {host.name: host.switch for host in network.hosts if host.capacity is None}
    if len(set(switches.values())) == len(switches):
        return pairs
    limited = []
    unlimited = []
    for src, dst in pairs:
        if src in switches and switches[src] == switches.get(dst):
            unlimited.append((src, dst))
        else:
            limited.append((src, dst))
    if not limited:
        return unlimited  # allocating says what they lack
    src, dst = unlimited[0]
    note(
        f"{len(unlimited):,} pairs, such as {src}→{dst}, are left out: their hosts are on one switch, and nothing "
        "limits them; give the hosts a capacity to include them"
    )
    return limited


def _total_capacity(network: Network) -> float:
    """Sum the capacities of the links between switches or, if there are none, of the hosts' links."""
    if network.links:
        return sum(link.capacity for link in network.links)
    return sum(host.capacity for host in network.hosts if host.capacity is not None)


def _gravity_demands(ends: Sequence[str], total: float, seed: int) -> list[Demand]:
    """Share `total` Mbit/s among all ordered pairs, by the product of their ends' exponentially distributed masses."""
    rng = Random(seed)  # of its methods, only random() is sure to give the same numbers in every Python
    sending_mass = {}
    receiving_mass = {}
    for end in sorted(ends):
        sending_mass[end] = -math.log(1 - rng.random())
        receiving_mass[end] = -math.log(1 - rng.random())
    weights = {(src, dst): sending_mass[src] * receiving_mass[dst] for src, dst in permutations(ends, 2)}
    total_weight = math.fsum(weights.values())
    return [(src, dst, total * (weight / total_weight)) for (src, dst), weight in weights.items()]


def _name_flows(demands: Iterable[tuple[str, str, float | None]]) -> list[Flow]:
    names = FlowNames()
    return [Flow(names.make(src, dst), src, dst, demand=rate) for src, dst, rate in demands]


def _find_file(document: Document, spec: str, model_names: Iterable[str]) -> Source:
    with document.at(("flows",)):
        if source := Source.find(spec, document.folder):
            if source.step is None and (choices := [key for key in source.chosen if key in SERIES_CHOICES]):
                raise source.at().error(f"{choices[0]}= chooses the range of a series; add ,step=3s or the like")
            return source
        name = spec.partition(",")[0]
        if name and os.path.isdir(document.folder / os.path.expanduser(name)):
            raise InputError(f"{name} is a folder; to play its matrices as a series, add ,step=3s or the like")
        if Path(name).suffix or "step=" in spec:
            raise MissingFileError("no such file", file=str(document.folder / os.path.expanduser(spec)))
        hint = suggest(spec, list(model_names))
        raise InputError(f"must be a list of flows, a file or a kind of traffic, not {spec!r}; {hint}")


def read_flows(document: Document, network: Network, source: Source) -> list[Flow]:
    """Read the flows in a table, or the demands in a graph file such as SNDlib's or REPETITA's."""
    from fairmeter.topos._graph_formats._detection import find_reader
    from fairmeter.topos._graph_formats._line_formats import read_repetita
    from fairmeter.topos._tables._matrices import NoDemandsError
    from fairmeter.topos._tables._traffic import read_traffic

    if source.suffix in (".yaml", ".yml"):
        raise source.at().error("unknown file type; flows come from a table, an array or a graph file's demands")
    reader = find_reader(source)
    if reader is None:
        table = read_traffic(source, network)
        entries = validate(table).flows
        assert isinstance(entries, list)
        return listed_flows(table, entries, network)

    graph = Source.find(document.data["topology"].get("source") or "", document.folder)
    if graph and graph.suffix == ".graph" and source.suffix == ".demands":
        demands = read_repetita(graph, source).demands  # they know nodes only by their indices in the graph
    else:
        demands = reader(source).demands
    if not demands:
        raise NoDemandsError("it holds no demands", file=str(source.path))
    for src, dst, _ in demands:
        for node in (src, dst):
            if node not in network.index:
                raise source.at().error(f"no host or switch is called {node}; {suggest(node, network.nodes)}")
    return _name_flows(demands)


def listed_flows(document: Document, entries: Sequence[FlowEntry], network: Network) -> list[Flow]:
    """Check the flows that a document lists, and name those that have no name."""
    names = FlowNames()
    for index, entry in enumerate(entries):
        if entry.name in names.taken:
            raise document.error(("flows", index, "name"), f"another flow is called {entry.name}")
        if entry.name:
            names.taken.add(entry.name)
    checker = _FlowChecker(network)
    flows = []
    for index, entry in enumerate(entries):
        try:
            checker.check(entry)
        except InputError as error:
            raise document.error(("flows", index, *error.place), error.cause) from None
        if not entry.name:
            entry.name = names.make(entry.src, entry.dst)
        flows.append(Flow(**dict(entry)))
    return flows


class _FlowChecker:
    """Checks flows against a network. The `place` of its errors is the flow's key."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._switches = set(network.switches)
        self._arcs = {(link.src, link.dst) for link in network.links}
        self._arcs |= {(link.dst, link.src) for link in network.links if not link.directed}

    def check(self, entry: FlowEntry) -> None:
        network = self._network
        for key, node in (("src", entry.src), ("dst", entry.dst)):
            if node not in network.index:
                raise InputError(f"no host or switch is called {node}; {suggest(node, network.nodes)}", place=(key,))
        if entry.src == entry.dst:
            raise InputError(f"must differ from src, but both are {entry.src}", place=("dst",))
        if entry.stop is not None and entry.stop <= entry.start:
            raise InputError("must come after start", place=("stop",))
        if entry.congestion and (cause := congestion_fault(entry.congestion, entry.protocol)):
            raise InputError(cause, place=("congestion",))
        if entry.path is not None and (cause := self._path_fault(entry.path, entry.src, entry.dst)):
            raise InputError(cause, place=("path",))

    def _path_fault(self, path: list[str], src: str, dst: str) -> str | None:
        """Say what is wrong with a path, if anything is."""
        network = self._network
        for node in path:
            if node not in self._switches:
                hint = "a path lists switches only" if node in network.index else suggest(node, network.switches)
                return f"no switch is called {node}; {hint}"
        first = network.switch_of(src)
        last = network.switch_of(dst)
        if not path or path[0] != first or path[-1] != last:
            return f"must lead from {first} to {last}"
        if len(set(path)) < len(path):
            [(repeated, _)] = Counter(path).most_common(1)
            return f"it visits {repeated} twice"
        for tail, head in pairwise(path):
            if (tail, head) in self._arcs:
                continue
            if (head, tail) in self._arcs:
                return f"no link leads from {tail} to {head}; the link between them is directed the other way"
            return f"no link leads from {tail} to {head}"
        return None
