"""SNDlib's networks, from the topohub package."""

import warnings
from importlib.resources import files

import topohub

from fairmeter._errors import InputError
from fairmeter._registry import suggest
from fairmeter.topos._topology import Edge, Topology


def is_named(source: str) -> bool:
    """Whether `source` has the form of a name in topohub."""
    return source.lower().startswith("sndlib/")


def named_topology(name: str) -> Topology:
    """The topology called `sndlib/NAME`. It has positions and demands, but no capacities."""
    entries = (files(topohub) / "data" / "sndlib").iterdir()
    known = sorted(f"sndlib/{each.name[:-5]}" for each in entries if each.name.endswith(".json"))
    if name.lower() not in known:
        raise InputError(f"unknown topology {name!r}; {suggest(name.lower(), known)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)  # topohub leaves its file open
        graph = topohub.get(name.lower(), use_names=True)
    demands = graph["graph"]["demands"]
    return Topology(
        edges=tuple(Edge(str(edge["source"]), str(edge["target"])) for edge in graph["edges"]),
        switches=tuple(str(node["id"]) for node in graph["nodes"]),
        positions={str(node["id"]): (float(node["pos"][0]), float(node["pos"][1])) for node in graph["nodes"]},
        demands=tuple(
            sorted((str(src), str(dst), float(rate)) for src in demands for dst, rate in demands[src].items())
        ),
    )
