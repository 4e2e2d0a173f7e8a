"""A scenario's flows: listed or generated, named, and checked against the network."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, permutations
from pathlib import Path
from random import Random

from fairmeter._errors import InputError
from fairmeter._model import Flow, FlowNames, Network, congestion_fault
from fairmeter._policies import suggest
from fairmeter.topos._generators import from_words, split_call
from fairmeter.topos._input import Document, Source
from fairmeter.topos._limits import MAX_FLOWS
from fairmeter.topos._schema import FlowEntry, validate
from fairmeter.topos._topology import Topology

_KINDS = ("demands", "all-pairs", "gravity")


def generated_flows(document: Document, kind: str | None, topology: Topology, network: Network) -> list[Flow]:
    """The flows that `kind` stands for: `demands`, `all-pairs`, `gravity` or a file. None is one of the first two."""
    own = list(topology.flows)
    if kind is None:
        kind = "demands" if own or topology.demands else "all-pairs"
    word = kind.partition(",")[0].strip().lower()
    if word not in _KINDS:
        return _from_file(document, kind, network)
    ends = [host.name for host in network.hosts] or network.switches

    def demands() -> list[Flow]:
        if not (own or topology.demands):
            raise InputError("this topology has no demands; list the flows or use all-pairs")
        return own or _named(topology.demands)

    def all_pairs() -> list[Flow]:
        return _named((src, dst, None) for src, dst in permutations(_few(ends), 2))

    def gravity(seed: int = 0, *, total: float | None = None) -> list[Flow]:
        rates = [link.capacity for link in network.links] or [host.capacity or 0 for host in network.hosts]
        return _named(_gravity(_few(ends), total or sum(rates), seed))

    makers: dict[str, Callable[..., list[Flow]]] = {"demands": demands, "all-pairs": all_pairs, "gravity": gravity}
    with document.at(("flows",)):
        _, plain, named = split_call(kind)
        return (from_words(word, makers[word]) if plain or named else makers[word])(*plain, **named)


def _gravity(ends: Sequence[str], total: float, seed: int) -> list[tuple[str, str, float]]:
    """A demand for each ordered pair, in proportion to the product of its ends' exponentially distributed masses."""
    random = Random(seed)  # of its methods, only random() is sure to give the same numbers in every Python
    masses = {end: (-math.log(1 - random.random()), -math.log(1 - random.random())) for end in sorted(ends)}
    pulls = [(src, dst, masses[src][0] * masses[dst][1]) for src, dst in permutations(ends, 2)]
    whole = math.fsum(pull for _, _, pull in pulls)
    return [(src, dst, total * (pull / whole)) for src, dst, pull in pulls]


def _few(ends: Sequence[str]) -> Sequence[str]:
    if (pairs := len(ends) * (len(ends) - 1)) > MAX_FLOWS:
        raise InputError(
            f"all pairs of {len(ends):,} nodes are {pairs:,} flows, more than the limit of {MAX_FLOWS:,}; "
            "list the flows in a scenario file"
        )
    return ends


def _named(demands: Iterable[tuple[str, str, float | None]]) -> list[Flow]:
    names = FlowNames()
    return [Flow(names.make(src, dst), src, dst, rate) for src, dst, rate in demands]


def _from_file(document: Document, name: str, network: Network) -> list[Flow]:
    from fairmeter.topos._graph_formats import reader_of
    from fairmeter.topos._tables import read_traffic

    with document.at(("flows",)):
        source = Source.find(name, document.folder)
        if source is None and Path(name.partition(",")[0]).suffix:
            raise InputError(f"{document.folder / os.path.expanduser(name)}: no such file")
        if source is None:
            hint = suggest(name, _KINDS)
            raise InputError(f"must be a list of flows, a file or a kind of traffic, not {name!r}; {hint}")
    if source.suffix in (".yaml", ".yml"):
        raise InputError(
            f"{source.path}: unknown file type; flows come from a table, or from SNDlib's or REPETITA's files"
        )
    if read := reader_of(source):
        return _named(_demands_in(document, source, read, network))
    listed = read_traffic(source, network)
    entries = validate(listed).flows
    return listed_flows(listed, entries if isinstance(entries, list) else [], network)


def _demands_in(
    document: Document, source: Source, read: Callable[[Source], Topology], network: Network
) -> Sequence[tuple[str, str, float]]:
    """The demands in a topology file, such as SNDlib's or REPETITA's."""
    from fairmeter.topos._graph_formats import read_pair

    path = source.path
    graph = Source.find(document.data["topology"].get("source") or "", document.folder)
    if graph and (graph.suffix, source.suffix) == (".graph", ".demands"):
        demands = read_pair(graph, source).demands  # they know nodes only by their places in the graph
    else:
        demands = read(source).demands
    if not demands:
        raise InputError(f"{path}: there are no demands in it")
    for node in (end for src, dst, _ in demands for end in (src, dst)):
        if node not in network.index:
            raise InputError(f"{path}: no host or switch is called {node}; {suggest(node, network.nodes)}")
    return demands


def listed_flows(document: Document, entries: Sequence[FlowEntry], network: Network) -> list[Flow]:
    """The flows that a document spells out."""
    names = FlowNames()
    for number, entry in enumerate(entries):
        if entry.name in names.taken:
            raise document.error(("flows", number, "name"), f"another flow is called {entry.name}")
        if entry.name:
            names.taken.add(entry.name)
    switches = set(network.switches)
    steps = {(link.src, link.dst) for link in network.links}
    steps |= {(link.dst, link.src) for link in network.links if not link.directed}
    flows = []
    for number, entry in enumerate(entries):
        if fault := _entry_fault(entry, network) or _path_fault(entry, network, switches, steps):
            raise document.error(("flows", number, fault[0]), fault[1])
        entry.name = entry.name or names.make(entry.src, entry.dst)
        flows.append(Flow(**dict(entry)))
    return flows


def _entry_fault(entry: FlowEntry, network: Network) -> tuple[str, str] | None:
    for key, node in (("src", entry.src), ("dst", entry.dst)):
        if node not in network.index:
            return key, f"no host or switch is called {node}; {suggest(node, network.nodes)}"
    if entry.src == entry.dst:
        return "dst", f"must differ from src, but both are {entry.src}"
    if entry.stop is not None and entry.stop <= entry.start:
        return "stop", "must come after start"
    if entry.congestion and (fault := congestion_fault(entry.congestion, entry.protocol)):
        return "congestion", fault
    return None


def _path_fault(
    entry: FlowEntry, network: Network, switches: set[str], steps: set[tuple[str, str]]
) -> tuple[str, str] | None:
    if entry.path is None:
        return None
    for node in entry.path:
        if node not in switches:
            hint = "a path lists switches only" if node in network.index else suggest(node, network.switches)
            return "path", f"no switch is called {node}; {hint}"
    first, last = network.switch_of(entry.src), network.switch_of(entry.dst)
    if entry.path[:1] != [first] or entry.path[-1] != last:
        return "path", f"must lead from {first} to {last}"
    if len(set(entry.path)) < len(entry.path):
        return "path", f"it visits {Counter(entry.path).most_common(1)[0][0]} twice"
    for tail, head in pairwise(entry.path):
        if (tail, head) not in steps:
            hint = "; the link between them is directed the other way" * ((head, tail) in steps)
            return "path", f"no link leads from {tail} to {head}{hint}"
    return None
