"""The networks of the topohub package, by name."""

import json
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._registry import suggest
from fairmeter.topos._document import Document
from fairmeter.topos._formats.node_link import from_document
from fairmeter.topos._topology import Topology


@cache
def _files() -> dict[str, Path]:
    """Each name's file."""
    spec = find_spec("topohub")
    if spec is None or spec.origin is None:
        raise PrerequisiteError("named topologies need the topohub package; run pip install topohub")
    folder = Path(spec.origin).with_name("data")
    return {path.relative_to(folder).as_posix().removesuffix(".json"): path for path in sorted(folder.rglob("*.json"))}


def is_named(source: str) -> bool:
    """Whether `source` starts with one of topohub's collections, such as `sndlib/`."""
    collection, slash, _ = source.lower().partition("/")
    return bool(slash) and any(name.startswith(f"{collection}/") for name in _files())


def named_topology(name: str) -> Topology:
    """The topology called `name`, in any letter case. It has positions and perhaps demands, but no capacities."""
    known = {each.lower(): path for each, path in _files().items()}
    if name.lower() not in known:
        collection = name.lower().partition("/")[0]
        near = [each for each in _files() if each.startswith(f"{collection}/")]
        raise InputError(f"unknown topology {name!r}; {suggest('' if name.endswith('/') else name, near)}")
    topology = from_document(Document(json.loads(known[name.lower()].read_bytes()), name))
    return replace(topology, demands=tuple(sorted(topology.demands)))
