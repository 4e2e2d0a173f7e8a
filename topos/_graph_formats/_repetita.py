"""REPETITA's `.graph` files and the `.demands` files beside them. Rates are kbit/s, and delays microseconds."""

import glob
import io
from collections.abc import Iterator
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._graph_formats._graph import Graph
from fairmeter.topos._input import note, read_text
from fairmeter.topos._limits import check_values
from fairmeter.topos._topology import Topology

_COLUMNS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
    "DEMANDS": ["label", "src", "dest", "bw"],
}


def read_graph(path: Path) -> Topology:
    """`NAME.graph`, with `NAME.demands` or else the first `NAME.NUMBER.demands`, if there is one."""
    numbered = sorted(path.parent.glob(f"{glob.escape(path.stem)}.[0-9]*.demands"))
    if (plain := path.with_suffix(".demands")).exists():
        return read_pair(path, plain)
    if numbered[1:]:
        note(f"the demands are those of {numbered[0].name}; give another .demands file to use that")
    return read_pair(path, numbered[0] if numbered else None)


def read_demands(path: Path) -> Topology:
    """`NAME.demands` or `NAME.NUMBER.demands`, with `NAME.graph`."""
    for stem in (path.stem, Path(path.stem).stem):
        if (beside := path.with_name(f"{stem}.graph")).exists():
            return read_pair(beside, path)
    raise InputError(f"{path}: these demands need their topology, {beside.name}, in the same folder")


def read_pair(path: Path, demands: Path | None) -> Topology:
    """A graph with the demands in another file, whatever the two are called."""
    graph = Graph(path, locate=str)
    nodes = 0
    for section, place, row in _rows(path, ("NODES", "EDGES")):
        if section == "NODES":
            graph.add_node(place, str(nodes), row)
            nodes += 1
        else:
            stated = {"bw": f"{row['bw']} kbit/s", "delay": f"{row['delay']} us"}
            graph.add_link(place, row["src"], row["dest"], stated, directed=True)
    for _, place, row in _rows(demands, ("DEMANDS",)) if demands else ():
        graph.add_demand(place, row["src"], row["dest"], f"{row['bw']} kbit/s")
    return graph.topology()


def _rows(path: Path, sections: tuple[str, ...]) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each row's section, place and values. A section that states its length must have it."""
    text = read_text(path)
    check_values(text.count("\n"), path)
    section, heading, promised, found = "", "", "", 0

    def check_length() -> None:
        if promised and promised.lstrip("0") != str(found).lstrip("0"):
            raise InputError(f"{heading}: {section} promises {promised[:20]} rows, but {found} follow")

    for number, line in enumerate(io.StringIO(text, newline=None), 1):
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
