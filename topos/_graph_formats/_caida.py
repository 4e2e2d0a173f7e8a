"""CAIDA's AS relationships, of serial 1 and 2: `PROVIDER|CUSTOMER|-1` or `PEER|PEER|0`, and perhaps a source."""

import re
from collections import Counter
from collections.abc import Iterator

from fairmeter._errors import InputError
from fairmeter.topos._graph_formats._graph import Graph
from fairmeter.topos._input import Source, check_marks, lines_of, note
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
