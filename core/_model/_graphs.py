"""NetworkX graphs as networks, and plain pairs of nodes as flows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from fairmeter._errors import InputError
from fairmeter._model._flow import Flow, FlowNames
from fairmeter._model._network import Link, Network, paired
from fairmeter._model._units import parse_rate, parse_time

if TYPE_CHECKING:
    import networkx as nx

FlowLike: TypeAlias = Flow | tuple[Hashable, Hashable] | tuple[Hashable, Hashable, float | str | None]


def network_from_graph(graph: nx.Graph[Any], capacity: str | float = "capacity") -> Network:
    """The network in which each node of a NetworkX graph is a switch called `str(node)`.

    `capacity` is the edge attribute that holds the capacities, or one number of Mbit/s for all. A `delay`
    attribute is read too. The edges of a directed graph lead one way, and loops are left out.

    >>> import networkx as nx
    >>> network_from_graph(nx.path_graph(2), capacity=10).links
    (Link(src='0', dst='1', capacity=10.0, delay=0.0, directed=False, up=True, loss=0.0, jitter=0.0),)
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"expected a fairmeter.Network or a NetworkX graph, not {type(graph).__name__}")
    nodes: dict[str, Hashable] = {}
    for node in graph:
        if (other := nodes.setdefault(str(node), node)) is not node:
            raise InputError(f"the nodes {other!r} and {node!r} would both be called {node}; relabel one")
    names = {node: name for name, node in nodes.items()}
    links = []
    for tail, head, stated in graph.edges(data=True):
        src, dst = names[tail], names[head]
        if src == dst:
            continue
        where = f"edge {src} - {dst}"
        if isinstance(capacity, str) and stated.get(capacity) is None:
            raise InputError(
                f"{where}: it has no attribute {capacity!r}; set it, or give another attribute or one rate for all, "
                "as in network_from_graph(graph, capacity=10)"
            )
        rate = _read(parse_rate, stated[capacity] if isinstance(capacity, str) else capacity, f"{where}: capacity")
        delay = _read(parse_time, stated.get("delay") or 0, f"{where}: delay")
        links.append(Link(src, dst, rate, delay, directed=graph.is_directed()))
    return Network(tuple(paired(links)), switches=tuple(nodes))


def as_flows(given: Iterable[FlowLike]) -> tuple[Flow, ...]:
    """Flows whose nodes are names. A pair is called `src→dst`, and may have a demand as a third item."""
    if isinstance(given, Mapping) and callable(given):
        given = list(given())  # `graph.edges`, without a multigraph's keys, which would be taken for demands
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        raise InputError(f"flows: expected a list of flows or of (src, dst) pairs, not {type(given).__name__}")
    items: tuple[Any, ...] = tuple(given)
    if not any(True for item in items if not (type(item) is Flow and type(item.src) is type(item.dst) is str)):
        return items  # only the exceptions leave the generator, which makes this twice as fast as `all`
    names, flows = FlowNames(item.name for item in items if isinstance(item, Flow)), []
    for number, item in enumerate(items):
        if isinstance(item, Flow):
            path = item.path and tuple(map(str, item.path))
            flows.append(replace(item, src=str(item.src), dst=str(item.dst), path=path))
        elif isinstance(item, tuple | list) and len(item) in (2, 3):
            src, dst, stated = str(item[0]), str(item[1]), item[2] if item[2:] else None
            demand = None if stated is None else _read(parse_rate, stated, f"flows[{number}]: demand")
            flows.append(Flow(names.make(src, dst), src, dst, demand))
        else:
            raise InputError(f"flows[{number}]: expected a Flow, (src, dst) or (src, dst, demand), not {item!r}")
    return tuple(flows)


def _read(parse: Callable[[object], float], value: object, where: str) -> float:
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
