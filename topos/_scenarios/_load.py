"""Find out what a SCENARIO argument is, and load it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairmeter._scenario import Scenario
from fairmeter.topos._input._diagnostics import collecting_notes
from fairmeter.topos._input._documents import Document, parse_edited_json, parse_yaml
from fairmeter.topos._input._files import Source, is_file
from fairmeter.topos._scenarios._build import build, build_without_flows
from fairmeter.topos._scenarios._sources import require_links, resolve_source
from fairmeter.topos._topology import Topology

_PARSERS_BY_SUFFIX = {".yaml": parse_yaml, ".yml": parse_yaml, ".json": parse_edited_json, "": parse_yaml}


@collecting_notes
def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Load a scenario file, a topology file or a topology by name. Bad input raises `InputError`.

    A Python file, as for `mn --custom`, is run if `source` names it, and never because a scenario does.

    >>> len(load_scenario("sndlib/abilene").flows)
    132
    """
    name = os.fspath(source)
    document, topology = _read(name)
    return build(document, name, topology)


@collecting_notes
def load_network(name: str, keep_capacities: bool = True) -> Scenario:
    """Load a scenario without its flows, so that the number of pairs of nodes is no limit.

    A caller that will replace the capacities passes `keep_capacities=False`, and gets no warning of missing ones.
    """
    document, topology = _read(name)
    return build_without_flows(document, name, topology, warn_of_capacities=keep_capacities)


@collecting_notes
def scenario_from_dict(document: Mapping[str, Any], name: str = "scenario") -> Scenario:
    """Build a scenario from what a scenario file would hold, or from `Scenario.to_dict()`."""
    data = dict(document) if isinstance(document, Mapping) else document  # `build` refuses anything else
    return build(Document(data), name)


def read_document(name: str) -> Document | None:
    """Parse a YAML or JSON file. Return None if `name` is another kind of file, or no file."""
    source = Source(Path(name))
    if source.suffix not in _PARSERS_BY_SUFFIX or not is_file(name):
        return None
    if not source.suffix and os.path.isfile(name):  # a pipe can be read only once
        from fairmeter.topos._graph_formats._detection import find_reader

        if find_reader(source):
            return None
    return _PARSERS_BY_SUFFIX[source.suffix](source.text, name)


def _read(name: str) -> tuple[Document, Topology | None]:
    """Read what a name stands for: a scenario's document, or a topology with an empty document around it."""
    empty = Document({"topology": {}}, name)
    document = read_document(name)
    if document is None:
        return empty, resolve_source(name, Path(), named=True)
    if _may_be_graph_file(document.data):
        from fairmeter.topos._graph_formats._node_link import node_link_topology
        from fairmeter.topos._graph_formats._unsupported import refuse_other_documents

        refuse_other_documents(document)
        if "nodes" in document.data and "topology" not in document.data:
            source = Source(Path(name))
            return empty, require_links(node_link_topology(document, source), source)
    return document, None


def _may_be_graph_file(data: Any) -> bool:
    """Tell whether parsed YAML or JSON may be another program's topology rather than a scenario."""
    match data:
        case {"topology": {"switches": dict()} | {"nodes": _}}:  # as in P4's files, and containerlab's
            return True
        case {"topology": _}:
            return False
    return isinstance(data, dict)
