"""Node-link JSON, as NetworkX, D3 and topohub write it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._policies import suggest
from fairmeter.topos._graph_formats._attributes import attributes_of
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._graph_formats._unsupported import refuse_p4
from fairmeter.topos._input import Document, Place, Source, check_lists, note, parse_edited_json, text_of
from fairmeter.topos._limits import MAX_FLOWS, too_many
from fairmeter.topos._topology import Topology


def read_node_link(source: Source) -> Topology:
    """The topology in a file."""
    source.allow("unit", "delay_unit", "directed")
    check_lists(source.path, source.data)
    document = parse_edited_json(text_of(source.data), str(source.path))
    refuse_p4(document)
    return from_document(document, source)


def from_document(document: Document, source: Source) -> Topology:
    """The topology in JSON that has been parsed. Its demands are `graph.demands.SOURCE.TARGET`."""
    data = document.data
    if not (isinstance(data, dict) and "nodes" in data):
        raise document.error((), "a node-link topology must be a mapping with the keys nodes, and edges or links")
    if "edges" in data and "links" in data:
        raise document.error(("links",), "give either edges or links, not both")
    whole = data["graph"] if isinstance(data.get("graph"), dict) else {}
    graph = Graph(source, locate=lambda place: str(document.error(place, "")))
    graph.state_units(("graph",), attributes_of(pair for pair in whole.items() if isinstance(pair[1], str)))
    for place, node in _entries(document, "nodes"):
        graph.add_node(place, node.get("id", str(place[1])), node)
    directed = _text(data.get("directed")).lower() in ("true", "1")
    for place, edge in _entries(document, "links" if "links" in data else "edges"):
        graph.add_link(place, edge.get("source"), edge.get("target"), edge, directed)

    demands = whole.get("demands")
    if demands and not (isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values())):
        raise document.error(("graph", "demands"), "must map each source to its targets and their rates")
    if sum(map(len, (demands or {}).values())) > MAX_FLOWS:
        raise InputError(f"{document.name}: {too_many('demands')}")
    for src, row in (demands or {}).items():
        for dst, rate in row.items():
            graph.add_demand(("graph", "demands", src, dst), src, dst, _text(rate))
    return graph.topology()


def _entries(document: Document, key: str) -> Iterator[tuple[Place, dict[str, str]]]:
    entries = document.data.get(key, [])
    if not isinstance(entries, list):
        raise document.error((key,), "must be a list")
    for number, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise document.error((key, number), "must be a mapping of keys to values")
        yield (key, number), attributes_of((name, _text(value)) for name, value in entry.items())


def _text(value: Any) -> str:
    """A list is a position, or the id of a node that was a tuple. The ids 1 and 1.0 are the same."""
    if isinstance(value, list):
        return ",".join(map(_text, value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value)


_SHORT_OF_DEMANDS = {"sndlib/ta1": 10_127_249, "sndlib/ta2": 31_419_014, "sndlib/zib54": 12_230}  # SNDlib's totals


@cache
def _files() -> dict[str, Path]:
    """Each name's file."""
    spec = find_spec("topohub")
    if spec is None or spec.origin is None:
        raise PrerequisiteError("named topologies need the topohub package; run pip install topohub")
    folder = Path(spec.origin).with_name("data")
    return {path.relative_to(folder).as_posix().removesuffix(".json"): path for path in sorted(folder.rglob("*.json"))}


def named_topology(name: str) -> Topology | None:
    """The topology called `name`, in any letter case, if that starts with a collection such as `sndlib/`.

    It has positions and perhaps demands, but no capacities.
    """
    collection, slash, _ = name.lower().partition("/")
    if not (slash and (near := [each for each in _files() if each.startswith(f"{collection}/")])):
        return None
    known = {each.lower(): path for each, path in _files().items()}
    if name.lower() not in known:
        raise InputError(f"unknown topology {name!r}; {suggest('' if name.endswith('/') else name, near)}")
    topology = from_document(Document(json.loads(known[name.lower()].read_bytes()), name), Source(Path(name)))
    if whole := _SHORT_OF_DEMANDS.get(name.lower()):
        kept = sum(rate for _, _, rate in topology.demands)
        note(
            f"{name}: topohub keeps only one demand of a pair that SNDlib lists several times, so the demands sum to "
            f"{kept:,.0f} and not {whole:,}; for all of them, load SNDlib's own file, from sndlib.put.poznan.pl"
        )
    return replace(topology, demands=tuple(sorted(topology.demands)))
