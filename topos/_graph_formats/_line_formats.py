"""CAIDA's AS relationships, of serial 1 and 2: `PROVIDER|CUSTOMER|-1` or `PEER|PEER|0`, and perhaps a source."""

import glob
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._input import Source, check_marks, check_sections, lines_of, note, with_unit
from fairmeter.topos._limits import check_values
from fairmeter.topos._topology import Topology

# Files from before 2013 also have 1 for a customer and its provider, and 2 for siblings.
_RELATIONSHIP = re.compile(r"(\d{1,10})[|,;\s]+(\d{1,10})[|,;\s]+(?:[-−]1|[012])(?:\.0)?(?:[|,;\s].*)?")
_ROW = re.compile(rb"(?m)^\d")


def read_caida(source: Source) -> Topology:
    """A switch for each autonomous system, called by its number, and a link for each pair that has a relationship.

    With `top`, only so many systems are kept: those with the most neighbours, and of equals the lowest numbers.
    """
    source.allow("top")
    check_values(source.data.count(b"\n"), source.path)
    kept = _best_connected(source, source.top) if source.top else None
    if kept is None:
        try:
            check_marks(source.path, source.data, _ROW.finditer(source.data), "links")
        except InputError as error:
            raise InputError(f"{error}; add ,top=500 to the file's name for the best connected systems") from None
    graph = Graph(source)
    nodes: set[str] = set()
    pairs: set[tuple[str, str]] = set()
    for line, src, dst in _relationships(source):
        if kept is not None and not (src in kept and dst in kept):
            continue
        for node in (src, dst):
            if node not in nodes:
                nodes.add(node)
                graph.add_node(line, node, {})
        if (src, dst) in pairs or (dst, src) in pairs:
            graph.note(line, "a pair that is listed again gets no second link", f"{src}|{dst}")
        else:
            pairs.add((src, dst))
            graph.add_link(line, src, dst, {})
    if kept and (alone := sorted(kept - nodes, key=int)):
        note(f"{source.path}: {len(alone)} of the top {len(kept)} have no link to the others, and are left out")
    note(f"{source.path}: providers, customers and peers are all linked alike, so paths need not be valley-free")
    return graph.topology()


def _best_connected(source: Source, count: int) -> set[str]:
    degrees = Counter(node for _, src, dst in _relationships(source) for node in (src, dst))
    return set(sorted(degrees, key=lambda node: (-degrees[node], int(node)))[:count])


def _relationships(source: Source) -> Iterator[tuple[int, str, str]]:
    for line, text in enumerate(lines_of(source.data), 1):
        if found := _RELATIONSHIP.fullmatch(text := text.replace('"', "").strip()):
            yield line, found[1], found[2]
        elif text.strip("|,; \t") and not text.startswith(("#", "sep=")):
            expected = "two AS numbers and -1 or 0, as in CAIDA's 1|2|-1"
            raise InputError(f"{source.path}:{line}: expected {expected}, not {text[:40]!r}")


_ROUTER = re.compile(
    r"(?P<id>\d+)\s+@\S*\s*\+?\s*(?:bb)?\s*\(\d+\)\s*(?:&\d+)?\s*->(?P<neighbours>[-\d\s<>{}]*)=\S*\s+r\d+"
)
_EXTERNAL = re.compile(r"-\d+\s+=\S*\s+r\d+")
_ROCKETFUEL_ROW = re.compile(rb"(?m)^[ \t]*[^\s#]")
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
    check_marks(source.path, source.data, _ROCKETFUEL_ROW.finditer(source.data), "links")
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


_COLUMNS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
    "DEMANDS": ["label", "src", "dest", "bw"],
}
_SECTION = re.compile(
    rb"(?:N(?P<nodes>ODES)|E(?P<links>DGES)|D(?P<demands>EMANDS))[ \t\d]*(?=\n)(?:\s*label\b)?",
)
_REPETITA_ROW = re.compile(rb"\n[ \t]*[^\s#]")
_SHORT = 100  # microseconds, in which light covers 20 km of fibre


def read_graph(source: Source) -> Topology:
    """`NAME.graph`, with `NAME.demands` or else the first `NAME.NUMBER.demands`, if there is one."""
    path = source.path
    numbered = sorted(path.parent.glob(f"{glob.escape(path.stem)}.[0-9]*.demands"))
    if (plain := path.with_suffix(".demands")).exists():
        return read_pair(source, replace(source, path=plain))
    if numbered[1:]:
        note(f"{path}: the demands are those of {numbered[0].name}; give another .demands file to use that")
    return read_pair(source, replace(source, path=numbered[0]) if numbered else None)


def read_demands(source: Source) -> Topology:
    """`NAME.demands` or `NAME.NUMBER.demands`, with `NAME.graph`."""
    path = source.path
    for stem in (path.stem, Path(path.stem).stem):
        if (beside := path.with_name(f"{stem}.graph")).exists():
            return read_pair(replace(source, path=beside), source)
    raise InputError(f"{path}: these demands need their topology, {beside.name}, in the same folder")


def read_pair(source: Source, demands: Source | None) -> Topology:
    """A graph with the demands in another file, whatever the two are called."""
    source.allow("unit", "delay_unit")
    graph = Graph(source, locate=str)
    nodes, first_edge = 0, ""
    for section, place, row in _repetita_rows(source, ("NODES", "EDGES")):
        if section == "NODES":
            graph.add_node(place, str(nodes), row)
            nodes += 1
        else:
            capacity = with_unit(row["bw"], source.unit or "kbit/s")
            delay = with_unit(row["delay"], source.delay_unit or "us")
            graph.add_link(place, row["src"], row["dest"], {"bw": capacity, "delay": delay}, directed=True)
            first_edge = first_edge or place
    if demands:
        demands.allow("unit", "delay_unit")
        for _, place, row in _repetita_rows(demands, ("DEMANDS",)):
            graph.add_demand(place, row["src"], row["dest"], with_unit(row["bw"], demands.unit or "kbit/s"))
    topology = graph.topology()
    longest = max((edge.delay for edge in topology.edges), default=0)
    if 0 < longest < _SHORT / 1e6 and not source.delay_unit:
        note(
            f"{first_edge}: the delays are read as microseconds, but all are under {_SHORT}, as in REPETITA's "
            "Rocketfuel files, which hold milliseconds; add ,delay_unit=ms or ,delay_unit=us to the file's name"
        )
    return topology


def _repetita_rows(source: Source, sections: tuple[str, ...]) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each row's section, place and values. A section that states its length must have it."""
    path = source.path
    check_values(source.data.count(b"\n"), path)
    check_sections(path, source.data, _SECTION, _REPETITA_ROW)
    section, heading, promised, found = "", "", "", 0

    def check_length() -> None:
        if promised and promised.lstrip("0") != str(found).lstrip("0"):
            raise InputError(f"{heading}: {section} promises {promised[:20]} rows, but {found} follow")

    for number, line in enumerate(lines_of(source.data), 1):
        words, place = line.split(maxsplit=8), f"{path}:{number}"
        if not words or words[0].startswith("#"):
            continue
        if section == "NODES" and len(words) > 3:  # a label with spaces
            words = line.strip().rsplit(maxsplit=2)
        if words[0].upper() in sections and len(words) <= 2:
            check_length()
            section, heading, promised, found = words[0].upper(), place, "".join(words[1:]), 0
        elif not section:
            raise InputError(f"{place}: expected {sections[0]}, as in REPETITA's format, not {words[0][:40]!r}")
        elif len(words) != len(columns := _COLUMNS[section]):
            raise InputError(f"{place}: expected {len(columns)} values ({' '.join(columns)})")
        elif [word.lower() for word in words] != columns:
            found += 1
            yield section, place, dict(zip(columns, words, strict=True))
    if not section:
        raise InputError(f"{path}: there is no {sections[0]} section in it")
    check_length()
