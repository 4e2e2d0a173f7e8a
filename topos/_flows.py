"""A scenario's flows: listed or generated, named, and checked against the network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, permutations

from fairmeter._flow import Flow
from fairmeter._network import Network
from fairmeter._registry import suggest
from fairmeter.topos._document import Document
from fairmeter.topos._schema import FlowEntry
from fairmeter.topos._topology import Topology


class _Names:
    """Makes `a→b`, then `a→b#2`, and so on, avoiding the names that are taken."""

    def __init__(self) -> None:
        self.taken: set[str] = set()
        self._uses: Counter[str] = Counter()

    def make(self, src: str, dst: str) -> str:
        name = stem = f"{src}→{dst}"
        while name in self.taken:
            self._uses[stem] += 1
            name = f"{stem}#{self._uses[stem] + 1}"
        self.taken.add(name)
        return name


def generated_flows(document: Document, kind: str, topology: Topology, network: Network) -> list[Flow]:
    """The topology's demands, or a flow for each ordered pair of hosts (of switches, if it has no hosts)."""
    names = _Names()
    if kind == "demands":
        if not topology.demands:
            raise document.error(("flows",), "this topology has no demands; list the flows or use all-pairs")
        return [Flow(names.make(src, dst), src, dst, rate) for src, dst, rate in topology.demands]
    if kind == "all-pairs":
        ends = [host.name for host in network.hosts] or network.switches
        return [Flow(names.make(src, dst), src, dst) for src, dst in permutations(ends, 2)]
    raise document.error(("flows",), f"must be a list of flows, demands or all-pairs, not {kind!r}")


def listed_flows(document: Document, entries: Sequence[FlowEntry], network: Network) -> list[Flow]:
    """The flows that a document spells out."""
    names = _Names()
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
