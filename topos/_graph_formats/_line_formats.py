"""Read the formats that have one item on each line: CAIDA's, Rocketfuel's and REPETITA's."""

import glob
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import Source
from fairmeter.topos._input._headings import with_unit
from fairmeter.topos._limits import MAX_COUNTS, too_many
from fairmeter.topos._topology import Topology


def content_lines(source: Source) -> Iterator[tuple[int, str]]:
    """Yield the number and the stripped text of each line that is neither blank nor a comment."""
    for line, raw_text in source.lines():
        text = raw_text.strip()
        if text and not text.startswith("#"):
            yield line, text


# CAIDA's AS relationships, of serial 1 and 2: `PROVIDER|CUSTOMER|-1` or `PEER|PEER|0`, and perhaps a source.
# Files from before 2013 also have 1 for a customer and its provider, and 2 for siblings.

_RELATIONSHIP = re.compile(r"(\d{1,10})[|,;\s]+(\d{1,10})[|,;\s]+(?:[-−]1|[012])(?:\.0)?(?:[|,;\s].*)?")


def read_caida(source: Source) -> Topology:
    """Make a switch of each autonomous system, named by its number, and a link of each relationship.

    The choice `top` keeps only that many systems: those with the most neighbours, and of equals the lowest numbers.
    """
    source.allow("top")
    kept = _best_connected(source, source.top) if source.top else None
    builder = GraphBuilder(source)
    linked: set[tuple[str, str]] = set()
    for line, src, dst in _relationships(source):
        if kept is not None and not (src in kept and dst in kept):
            continue
        if (src, dst) in linked or (dst, src) in linked:
            builder.note(line, "a pair that is listed again gets no second link", f"{src}|{dst}")
            continue
        if len(linked) == MAX_COUNTS["links"]:
            advice = "add ,top=500 to the file's name for the best connected systems"
            raise builder.error(line, f"{too_many('links')}; {advice}")
        linked.add((src, dst))
        builder.add_missing_nodes(line, src, dst)
        builder.add_link(line, src, dst, {})
    if kept:
        isolated = sum(not builder.has_node(system) for system in kept)
        if isolated:
            source.at().note(f"{isolated} of the top {len(kept)} have no link to the others, and are left out")
    source.at().note("providers, customers and peers are all linked alike, so paths need not be valley-free")
    return builder.build()


def _best_connected(source: Source, count: int) -> set[str]:
    degrees = Counter(system for _, src, dst in _relationships(source) for system in (src, dst))
    ranked = sorted(degrees, key=lambda system: (-degrees[system], int(system)))
    return set(ranked[:count])


def _relationships(source: Source) -> Iterator[tuple[int, str, str]]:
    """Yield each relationship's line and its two systems. The file may have been through a spreadsheet."""
    for line, quoted_text in content_lines(source):
        text = quoted_text.replace('"', "").strip()
        if match := _RELATIONSHIP.fullmatch(text):
            yield line, match[1], match[2]
        elif text.strip("|,; \t") and not text.startswith(("#", "sep=")):
            expected = "two AS numbers and -1 or 0, as in CAIDA's 1|2|-1"
            raise source.at(line).error(f"expected {expected}, not {text[:40]!r}")


# Rocketfuel's maps of providers' routers: `.cch` files, and the backbones in `latencies.intra` and `weights.intra`.

_ROUTER = re.compile(
    r"(?P<id>\d+)\s+@\S*\s*\+?\s*(?:bb)?\s*\(\d+\)\s*(?:&\d+)?\s*->(?P<neighbours>[-\d\s<>{}]*)=\S*\s+r\d+"
)
_EXTERNAL_ROUTER = re.compile(r"-\d+\s+=\S*\s+r\d+")


def read_rocketfuel_cch(source: Source) -> Topology:
    """Make a switch of each of the provider's routers, named by its number, and a link of each pair of neighbours."""
    source.allow()
    builder = GraphBuilder(source)
    routers: dict[str, tuple[int, str]] = {}  # each router's line, and the text that lists its neighbours
    for line, text in content_lines(source):
        if _EXTERNAL_ROUTER.fullmatch(text):
            builder.note(line, "routers outside the provider are left out", text.split()[0])
            continue
        match = _ROUTER.fullmatch(text)
        if not match:
            expected = "a router of Rocketfuel's, such as 1 @Perth bb (1) -> <2> =name r0"
            raise builder.error(line, f"expected {expected}, not {text[:40]!r}")
        router, neighbours = match.group("id", "neighbours")
        builder.add_node(line, router, {})
        routers[router] = line, neighbours
        for external in re.findall(r"\{(-?\d+)\}", neighbours):
            builder.note(line, "links that leave the provider are left out", f"{router} to {external}")
        if re.sub(r"<\d+>|\{-?\d+\}|\s", "", neighbours):
            raise builder.error(line, "each neighbour must stand between < and >, or { and }")

    linked: set[tuple[str, str]] = set()
    for router, (line, neighbours) in routers.items():
        for other in re.findall(r"<(\d+)>", neighbours):
            if other not in routers:
                builder.note(line, "links to routers that the file does not list are left out", f"{router} - {other}")
            elif (other, router) not in linked and (router, other) not in linked:
                linked.add((router, other))
                builder.add_link(line, router, other, {})
    return builder.build()


def read_rocketfuel_intra(source: Source) -> Topology:
    """Read rows of two routers and a number, one for each arc. Only the file's name says whether those are delays."""
    source.allow("delay_unit")
    unit = source.delay_unit
    if not unit and "latenc" in source.path.name.lower():
        unit = "ms"
    builder = GraphBuilder(source)
    for line, text in content_lines(source):
        words = text.split(maxsplit=3)
        if len(words) != 3:
            raise builder.error(line, f"expected two routers and a number, as in Rocketfuel's files, not {text[:40]!r}")
        src, dst, number = words
        attributes = {"delay": with_unit(number, unit)} if unit else {"weight": number}
        builder.add_missing_nodes(line, src, dst)
        builder.add_link(line, src, dst, attributes, directed=True)
    if not unit:
        advice = "for delays, load latencies.intra, or add ,delay_unit=ms to the file's name"
        source.at().note(f"the numbers are taken for routing weights; {advice}")
    return builder.build()


# REPETITA's `.graph` files and the `.demands` files beside them. Rates are kbit/s, and delays microseconds.

_SECTION_COLUMNS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
    "DEMANDS": ["label", "src", "dest", "bw"],
}
_MAX_COLUMNS = max(map(len, _SECTION_COLUMNS.values()))
_SHORT_DELAY_US = 100  # light covers 20 km of fibre in this time


def read_repetita_graph(source: Source) -> Topology:
    """Read `NAME.graph`, with `NAME.demands` or else the first `NAME.NUMBER.demands`, if there is one."""
    path = source.path
    unnumbered = path.with_suffix(".demands")
    if unnumbered.exists():
        return read_repetita(source, replace(source, path=unnumbered))
    numbered = sorted(path.parent.glob(f"{glob.escape(path.stem)}.[0-9]*.demands"))
    if not numbered:
        return read_repetita(source, None)
    if len(numbered) > 1:
        source.at().note(f"the demands are those of {numbered[0].name}; give another .demands file to use that")
    return read_repetita(source, replace(source, path=numbered[0]))


def read_repetita_demands(source: Source) -> Topology:
    """Read `NAME.demands` or `NAME.NUMBER.demands`, with `NAME.graph`."""
    path = source.path
    for stem in (path.stem, Path(path.stem).stem):
        graph_path = path.with_name(f"{stem}.graph")
        if graph_path.exists():
            return read_repetita(replace(source, path=graph_path), source)
    raise source.at().error(f"these demands need their topology, {graph_path.name}, in the same folder")


def read_repetita(graph: Source, demands: Source | None) -> Topology:
    """Read a graph and its demands, whatever the two files are called."""
    graph.allow("unit", "delay_unit")
    builder = GraphBuilder(graph, lambda location: location)
    node_count = 0
    first_edge = None
    for section, location, row in _repetita_rows(graph, ("NODES", "EDGES")):
        if section == "NODES":
            builder.add_node(location, str(node_count), row)  # edges and demands know a node by its index
            node_count += 1
            continue
        attributes = {
            "bw": with_unit(row["bw"], graph.unit or "kbit/s"),
            "delay": with_unit(row["delay"], graph.delay_unit or "us"),
            "weight": row["weight"],
        }
        builder.add_link(location, row["src"], row["dest"], attributes, directed=True)
        if first_edge is None:
            first_edge = location
    if demands:
        demands.allow("unit", "delay_unit")
        for _, location, row in _repetita_rows(demands, ("DEMANDS",)):
            builder.add_demand(location, row["src"], row["dest"], with_unit(row["bw"], demands.unit or "kbit/s"))

    topology = builder.build()
    max_delay = max((edge.delay for edge in topology.edges), default=0)
    if first_edge and 0 < max_delay < _SHORT_DELAY_US / 1e6 and not graph.delay_unit:
        first_edge.note(
            f"the delays are read as microseconds, but all are under {_SHORT_DELAY_US}, as in REPETITA's "
            "Rocketfuel files, which hold milliseconds; add ,delay_unit=ms or ,delay_unit=us to the file's name"
        )
    return topology


@dataclass
class _Section:
    """A section of a REPETITA file, which opens with a line such as `NODES 12`."""

    name: str
    location: Location
    stated_length: str
    length: int = 0

    def check_length(self) -> None:
        # Compared as text, since the stated length may be anything.
        if self.stated_length and self.stated_length.lstrip("0") != str(self.length).lstrip("0"):
            raise self.location.error(f"{self.name} promises {self.stated_length[:20]} rows, but {self.length} follow")


def _repetita_rows(source: Source, section_names: tuple[str, ...]) -> Iterator[tuple[str, Location, dict[str, str]]]:
    """Yield each row's section, its location, and its values by column."""
    section = None
    for line, text in content_lines(source):
        location = source.at(line)
        words = text.split(maxsplit=_MAX_COLUMNS)
        if words[0].upper() in section_names and len(words) <= 2:
            if section:
                section.check_length()
            section = _Section(words[0].upper(), location, stated_length="".join(words[1:]))
            continue
        if section is None:
            raise location.error(f"expected {section_names[0]}, as in REPETITA's format, not {words[0][:40]!r}")
        columns = _SECTION_COLUMNS[section.name]
        if section.name == "NODES":
            words = text.rsplit(maxsplit=len(columns) - 1)  # a label may hold spaces
        if len(words) != len(columns):
            raise location.error(f"expected {len(columns)} values ({' '.join(columns)})")
        is_header = [word.lower() for word in words] == columns
        if not is_header:
            section.length += 1
            yield section.name, location, dict(zip(columns, words, strict=True))
    if section is None:
        raise source.at().error(f"there is no {section_names[0]} section in it")
    section.check_length()
