"""REPETITA's `.graph` files and the `.demands` files beside them. Rates are kbit/s, and delays microseconds."""

import glob
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._graph_formats._graph import Graph
from fairmeter.topos._input import Source, check_sections, lines_of, note, with_unit
from fairmeter.topos._limits import check_values
from fairmeter.topos._topology import Topology

_COLUMNS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
    "DEMANDS": ["label", "src", "dest", "bw"],
}
_SECTION = re.compile(
    rb"(?:N(?P<nodes>ODES)|E(?P<links>DGES)|D(?P<demands>EMANDS))[ \t\d]*(?=\n)(?:\s*label\b)?",
)
_ROW = re.compile(rb"\n[ \t]*[^\s#]")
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
    for section, place, row in _rows(source, ("NODES", "EDGES")):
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
        for _, place, row in _rows(demands, ("DEMANDS",)):
            graph.add_demand(place, row["src"], row["dest"], with_unit(row["bw"], demands.unit or "kbit/s"))
    topology = graph.topology()
    longest = max((edge.delay for edge in topology.edges), default=0)
    if 0 < longest < _SHORT / 1e6 and not source.delay_unit:
        note(
            f"{first_edge}: the delays are read as microseconds, but all are under {_SHORT}, as in REPETITA's "
            "Rocketfuel files, which hold milliseconds; add ,delay_unit=ms or ,delay_unit=us to the file's name"
        )
    return topology


def _rows(source: Source, sections: tuple[str, ...]) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each row's section, place and values. A section that states its length must have it."""
    path = source.path
    check_values(source.data.count(b"\n"), path)
    check_sections(path, source.data, _SECTION, _ROW)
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
