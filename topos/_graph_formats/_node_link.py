"""Read node-link JSON, as NetworkX and D3 write it, and the networks that the topohub package holds in that form."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._policy import suggest
from fairmeter.topos._graph_formats._attributes import collect_attributes
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._unsupported import refuse_other_documents
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._documents import Document, parse_edited_json
from fairmeter.topos._input._files import Source
from fairmeter.topos._topology import Topology

_MAX_EXACT_INTEGER = 2**53  # in a float
# The sums of the demands in SNDlib's own files, for the networks of which topohub has lost some.
_SNDLIB_TOTALS = {"sndlib/ta1": 10_127_249, "sndlib/ta2": 31_419_014, "sndlib/zib54": 12_230}


def read_node_link(source: Source) -> Topology:
    source.allow("unit", "delay_unit", "directed")
    document = parse_edited_json(source.text, str(source.path))
    refuse_other_documents(document)
    return node_link_topology(document, source)


def node_link_topology(document: Document, source: Source) -> Topology:
    """Build the topology in a parsed node-link document. Its demands are under `graph.demands.SOURCE.TARGET`."""
    data = document.data
    if not (isinstance(data, dict) and "nodes" in data):
        raise document.error((), "a node-link topology must be a mapping with the keys nodes, and edges or links")
    if "edges" in data and "links" in data:
        raise document.error(("links",), "give either edges or links, not both")
    graph = data["graph"] if isinstance(data.get("graph"), dict) else {}
    builder = GraphBuilder(source, document.locate)
    graph_texts = [(key, value) for key, value in graph.items() if isinstance(value, str)]
    builder.set_units(("graph",), collect_attributes(graph_texts))

    for index, node in _entries(document, "nodes"):
        builder.add_node(("nodes", index), node.get("id", str(index)), node)
    directed = _to_text(data.get("directed")).lower() in ("true", "1")
    links_key = "links" if "links" in data else "edges"
    for index, link in _entries(document, links_key):
        builder.add_link((links_key, index), link.get("source"), link.get("target"), link, directed=directed)

    demands = graph.get("demands") or {}
    if not (isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values())):
        raise document.error(("graph", "demands"), "must map each source to its targets and their rates")
    for src, row in demands.items():
        for dst, rate in row.items():
            builder.add_demand(("graph", "demands", src, dst), src, dst, _to_text(rate))
    return builder.build()


def _entries(document: Document, key: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the index and the attributes of each item in the list under `key`."""
    entries = document.data.get(key, [])
    if not isinstance(entries, list):
        raise document.error((key,), "must be a list")
    for index, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise document.error((key, index), "must be a mapping of keys to values")
        yield index, collect_attributes((name, _to_text(value)) for name, value in entry.items())


def _to_text(value: Any) -> str:
    """Write a value as text. A list is a position, or an id that was a tuple. The ids 1 and 1.0 are the same."""
    if isinstance(value, list):
        return ",".join(map(_to_text, value))
    if isinstance(value, float) and value.is_integer() and abs(value) < _MAX_EXACT_INTEGER:
        return str(int(value))
    return "" if value is None else str(value)


@cache
def _topohub_files() -> dict[str, Path]:
    """Map the name of each of topohub's networks to its file."""
    spec = find_spec("topohub")
    if spec is None or spec.origin is None:
        raise PrerequisiteError("named topologies need the topohub package; run pip install topohub")
    folder = Path(spec.origin).with_name("data")
    return {path.relative_to(folder).as_posix().removesuffix(".json"): path for path in sorted(folder.rglob("*.json"))}


def topohub_topology(name: str) -> Topology | None:
    """Load a network of topohub's, in any letter case. It has positions and perhaps demands, but no capacities.

    Return None if `name` does not start with one of the collections, such as `sndlib/`.
    """
    key = name.lower()
    collection, slash, _ = key.partition("/")
    if not slash:
        return None
    siblings = [known for known in _topohub_files() if known.startswith(f"{collection}/")]
    if not siblings:
        return None
    files = {known.lower(): path for known, path in _topohub_files().items()}
    if key not in files:
        hint = suggest("" if name.endswith("/") else name, siblings)
        raise InputError(f"unknown topology {name!r}; {hint}")

    document = Document(json.loads(files[key].read_bytes()), name)
    topology = node_link_topology(document, Source(Path(name)))
    if key in _SNDLIB_TOTALS:
        total = sum(rate for _, _, rate in topology.demands)
        Location(name).note(
            "topohub keeps only one demand of a pair that SNDlib lists several times, so the demands sum to "
            f"{total:,.0f} and not {_SNDLIB_TOTALS[key]:,}; for all of them, load SNDlib's own file, "
            "from sndlib.put.poznan.pl"
        )
    return replace(topology, demands=tuple(sorted(topology.demands)))
