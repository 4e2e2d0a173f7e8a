"""Rocketfuel's maps of providers' routers: `.cch` files, and the backbones in `latencies.intra` and `weights.intra`."""

import re
from collections.abc import Iterator

from fairmeter.topos._graph_formats._graph import Graph
from fairmeter.topos._input import Source, check_marks, lines_of, note, with_unit
from fairmeter.topos._limits import check_values
from fairmeter.topos._topology import Topology

_ROUTER = re.compile(
    r"(?P<id>\d+)\s+@\S*\s*\+?\s*(?:bb)?\s*\(\d+\)\s*(?:&\d+)?\s*->(?P<neighbours>[-\d\s<>{}]*)=\S*\s+r\d+"
)
_EXTERNAL = re.compile(r"-\d+\s+=\S*\s+r\d+")
_ROW = re.compile(rb"(?m)^[ \t]*[^\s#]")
_ROUTER_OR_LINK = re.compile(rb"(?P<nodes>@)|<(?P<links>\d+>)[^<@]*<\d+>")  # each link is listed at both ends


def read_cch(source: Source) -> Topology:
    """A switch for each of the provider's routers, called by its number, and a link for each pair of neighbours."""
    source.allow()
    check_marks(source.path, source.data, _ROUTER_OR_LINK.finditer(source.data))
    graph = Graph(source)
    routers: dict[str, tuple[int, list[str]]] = {}
    for line, text in _rows(source):
        if _EXTERNAL.fullmatch(text):
            graph.note(line, "routers outside the provider are left out", text.split()[0])
            continue
        if not (router := _ROUTER.fullmatch(text)):
            expected = "a router of Rocketfuel's, such as 1 @Perth bb (1) -> <2> =name r0"
            raise graph.error(line, f"expected {expected}, not {text[:40]!r}")
        graph.add_node(line, router["id"], {})
        routers[router["id"]] = line, re.findall(r"<(\d+)>", router["neighbours"])
        for outside in re.findall(r"\{(-?\d+)\}", router["neighbours"]):
            graph.note(line, "links that leave the provider are left out", f"{router['id']} to {outside}")
        if re.sub(r"<\d+>|\{-?\d+\}|\s", "", router["neighbours"]):
            raise graph.error(line, "each neighbour must stand between < and >, or { and }")
    linked: set[tuple[str, str]] = set()
    for node, (line, neighbours) in routers.items():
        for other in neighbours:
            if other not in routers:
                graph.note(line, "links to routers that the file does not list are left out", f"{node} - {other}")
            elif (other, node) not in linked and (node, other) not in linked:
                linked.add((node, other))
                graph.add_link(line, node, other, {})
    return graph.topology()


def read_intra(source: Source) -> Topology:
    """Rows of two routers and a number, one for each direction. Only the file's name says what the number is."""
    source.allow("delay_unit")
    check_marks(source.path, source.data, _ROW.finditer(source.data), "links")
    unit = source.delay_unit or ("ms" if "latenc" in source.path.name.lower() else "")
    graph = Graph(source)
    nodes: set[str] = set()
    for line, text in _rows(source):
        words = text.split(maxsplit=3)
        if len(words) != 3:
            raise graph.error(line, f"expected two routers and a number, as in Rocketfuel's files, not {text[:40]!r}")
        src, dst, number = words
        for node in (src, dst):
            if node not in nodes:
                nodes.add(node)
                graph.add_node(line, node, {})
        graph.add_link(line, src, dst, {"delay": with_unit(number, unit)} if unit else {}, directed=True)
    if not unit:
        cure = "for delays, load latencies.intra, or add ,delay_unit=ms to the file's name"
        note(f"{source.path}: the numbers are taken for routing weights, which are not used; {cure}")
    return graph.topology()


def _rows(source: Source) -> Iterator[tuple[int, str]]:
    check_values(source.data.count(b"\n"), source.path)
    for line, text in enumerate(lines_of(source.data), 1):
        if text.strip() and not text.lstrip().startswith("#"):
            yield line, text.strip()
