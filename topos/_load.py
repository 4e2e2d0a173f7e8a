"""Finds out what a SCENARIO argument is, and loads it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError
from fairmeter._scenario import Scenario
from fairmeter.topos._build import build
from fairmeter.topos._document import Document, parse_json, parse_yaml
from fairmeter.topos._text import read_text
from fairmeter.topos._topohub import named_topology

_PARSERS = {".yaml": parse_yaml, ".yml": parse_yaml, ".json": parse_json, "": parse_yaml}


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Load a YAML or JSON scenario file, or a topology by name. Bad input raises `InputError`.

    >>> len(load_scenario("sndlib/abilene").flows)
    132
    """
    name = os.fspath(source)
    path = Path(name)
    if not os.path.exists(name):
        if name.lower().startswith("sndlib/"):
            named_topology(name)  # so that an unknown name is not blamed on a field of a file
            return build(Document({"topology": {"source": name}}), name)
        raise InputError(f"{name}: no such file; give a scenario file or a name such as sndlib/abilene")
    if path.suffix.lower() not in _PARSERS:
        raise InputError(f"{name}: unknown file type; a scenario file ends in .yaml, .yml or .json")
    return build(_PARSERS[path.suffix.lower()](read_text(path), name), name)


def scenario_from_dict(document: Mapping[str, Any], name: str = "scenario") -> Scenario:
    """Build a scenario from what a scenario file would hold, or from `Scenario.to_dict()`."""
    return build(Document(dict(document) if isinstance(document, Mapping) else document), name)
