"""Finds out what a SCENARIO argument is, and loads it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairmeter._scenario import Scenario
from fairmeter.topos._input import Document, keeping_notes, parse_json, parse_yaml, read_text
from fairmeter.topos._scenarios._build import build
from fairmeter.topos._scenarios._sources import resolve_source

_PARSERS = {".yaml": parse_yaml, ".yml": parse_yaml, ".json": parse_json, "": parse_yaml}


def read_document(name: str) -> Document | None:
    """What a YAML or JSON file holds. None if `name` is another kind of file, or no file."""
    path = Path(name)
    if path.suffix.lower() in _PARSERS and os.path.exists(name) and not os.path.isdir(name):
        return _PARSERS[path.suffix.lower()](read_text(path), name)
    return None


@keeping_notes
def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Load a scenario file, a topology file or a topology by name. Bad input raises `InputError`.

    A Python file, as for `mn --custom`, is run if `source` names it, and never because a scenario does.

    >>> len(load_scenario("sndlib/abilene").flows)
    132
    """
    name = os.fspath(source)
    if document := read_document(name):
        if not (isinstance(document.data, dict) and "nodes" in document.data and "topology" not in document.data):
            return build(document, name)
        from fairmeter.topos._graph_formats import from_document

        topology = from_document(document)
    else:
        topology = resolve_source(name, Path(), named=True)
    return build(Document({"topology": {}}, name), name, topology)


@keeping_notes
def scenario_from_dict(document: Mapping[str, Any], name: str = "scenario") -> Scenario:
    """Build a scenario from what a scenario file would hold, or from `Scenario.to_dict()`."""
    return build(Document(dict(document) if isinstance(document, Mapping) else document), name)
