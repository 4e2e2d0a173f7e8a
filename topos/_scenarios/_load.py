"""Finds out what a SCENARIO argument is, and loads it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairmeter._scenarios import Scenario
from fairmeter.topos._input import Document, Source, check_lists, keeping_notes, parse_edited_json, parse_yaml, text_of
from fairmeter.topos._scenarios._build import build, build_network
from fairmeter.topos._scenarios._sources import resolve_source
from fairmeter.topos._topology import Topology

_PARSERS = {".yaml": parse_yaml, ".yml": parse_yaml, ".json": parse_edited_json, "": parse_yaml}


def read_document(name: str) -> Document | None:
    """What a YAML or JSON file holds. None if `name` is another kind of file, or no file."""
    source = Source(Path(name))
    if source.suffix not in _PARSERS or not os.path.exists(name) or os.path.isdir(name):
        return None
    if not source.suffix and os.path.isfile(name):
        from fairmeter.topos._graph_formats import reader_of

        if reader_of(source):
            return None
    check_lists(name, source.data)
    return _PARSERS[source.suffix](text_of(source.data), name)


@keeping_notes
def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Load a scenario file, a topology file or a topology by name. Bad input raises `InputError`.

    A Python file, as for `mn --custom`, is run if `source` names it, and never because a scenario does.

    >>> len(load_scenario("sndlib/abilene").flows)
    132
    """
    name = os.fspath(source)
    document, topology = _find(name)
    return build(document, name, topology)


@keeping_notes
def load_network(name: str, keep_capacities: bool = True) -> Scenario:
    """As `load_scenario`, without flows, so the pairs of nodes may be any number.

    A caller that will not `keep_capacities` is not warned of those that are missing.
    """
    document, topology = _find(name)
    return build_network(document, name, topology, keep_capacities)


def _find(name: str) -> tuple[Document, Topology | None]:
    """What a name stands for: a scenario's document, or a topology with an empty one."""
    document = read_document(name)
    if document is None:
        topology = resolve_source(name, Path(), named=True)
    elif _is_scenario(document):
        return document, None
    else:
        from fairmeter.topos._graph_formats import from_document, refuse_p4

        refuse_p4(document)
        if "nodes" not in document.data or "topology" in document.data:
            return document, None  # building it says what is wrong with it
        topology = from_document(document, Source(Path(name)))
    return Document({"topology": {}}, name), topology


@keeping_notes
def scenario_from_dict(document: Mapping[str, Any], name: str = "scenario") -> Scenario:
    """Build a scenario from what a scenario file would hold, or from `Scenario.to_dict()`."""
    return build(Document(dict(document) if isinstance(document, Mapping) else document), name)


def _is_scenario(document: Document) -> bool:
    """False for what may be another program's topology."""
    if not isinstance(document.data, dict):
        return True
    topology = document.data.get("topology")
    return "topology" in document.data and not (
        isinstance(topology, dict) and isinstance(topology.get("switches"), dict)
    )
