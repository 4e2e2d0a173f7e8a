"""NetworkX graphs as networks, and plain pairs of nodes as flows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from fairmeter._errors import InputError, Place, Subject
from fairmeter._model._flow import Flow, FlowNames
from fairmeter._model._network import Link, Network, paired
from fairmeter._model._units import parse_rate, parse_time

if TYPE_CHECKING:
    import networkx as nx

FlowLike: TypeAlias = Flow | tuple[Hashable, Hashable] | tuple[Hashable, Hashable, float | str | None]


def network_from_graph(graph: nx.Graph[Any], capacity: str | float = "capacity") -> Network:
    """Build a network from a NetworkX graph. Each node becomes a switch called `str(node)`.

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
        other = nodes.setdefault(str(node), node)
        if other is not node:
            raise InputError(f"the nodes {other!r} and {node!r} would both be called {node}; relabel one")
    names = {node: name for name, node in nodes.items()}
    links = []
    for tail, head, attributes in graph.edges(data=True):
        src, dst = names[tail], names[head]
        if src == dst:
            continue
        edge = Subject("edge", f"{src} - {dst}")
        stated_rate = attributes.get(capacity) if isinstance(capacity, str) else capacity
        if stated_rate is None:
            raise InputError(
                f"it has no attribute {capacity!r}; set it, or give another attribute or one rate for all, "
                "as in network_from_graph(graph, capacity=10)",
                subject=edge,
            )
        rate = _parse_field(parse_rate, stated_rate, "capacity", subject=edge)
        delay = _parse_field(parse_time, attributes.get("delay") or 0, "delay", subject=edge)
        links.append(Link(src, dst, rate, delay, directed=graph.is_directed()))
    return Network(tuple(paired(links)), switches=tuple(nodes))


def as_flows(given: Iterable[FlowLike]) -> tuple[Flow, ...]:
    """Convert flows, `(src, dst)` and `(src, dst, demand)` into flows whose nodes are names.

    A tuple becomes a flow called `src→dst`.
    """
    if isinstance(given, Mapping) and callable(given):
        given = list(given())  # `graph.edges`, without a multigraph's keys, which would be taken for demands
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        cause = f"expected a list of flows or of (src, dst) pairs, not {type(given).__name__}"
        raise InputError(cause, place=("flows",))
    items: tuple[Any, ...] = tuple(given)
    names = FlowNames(item.name for item in items if isinstance(item, Flow))
    flows = []
    for number, item in enumerate(items):
        if isinstance(item, Flow):
            flows.append(_with_named_nodes(item))
        elif isinstance(item, tuple | list) and len(item) in (2, 3):
            src, dst = str(item[0]), str(item[1])
            demand = None
            if len(item) == 3 and item[2] is not None:
                demand = _parse_field(parse_rate, item[2], "demand", place=("flows", number))
            flows.append(Flow(names.make(src, dst), src, dst, demand))
        else:
            cause = f"expected a Flow, (src, dst) or (src, dst, demand), not {item!r}"
            raise InputError(cause, place=("flows", number))
    return tuple(flows)


def _with_named_nodes(flow: Flow) -> Flow:
    """Replace the graph nodes in a flow, such as integers, by their names."""
    if type(flow.src) is str and type(flow.dst) is str and flow.path is None:
        return flow
    path = None if flow.path is None else tuple(map(str, flow.path))
    if (str(flow.src), str(flow.dst), path) == (flow.src, flow.dst, flow.path):
        return flow
    return replace(flow, src=str(flow.src), dst=str(flow.dst), path=path)


def _parse_field(
    parse: Callable[[object], float], value: object, field: str, *, place: Place = (), subject: Subject | None = None
) -> float:
    """Parse a value, naming its `field` and its owner in any error."""
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{field}: {error}", place=place, subject=subject) from None
