"""The networks of the topohub package, by name."""

import json
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter._policies import suggest
from fairmeter.topos._graph_formats._node_link import from_document
from fairmeter.topos._input import Document, Source, note
from fairmeter.topos._topology import Topology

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
