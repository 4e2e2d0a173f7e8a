"""Resolves a topology's source, which is a file or a name, to a `Topology`."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._generators import generate, generator_hint, is_generator
from fairmeter.topos._topology import Topology

# Each suffix's reader, a function from a Path to a Topology, as "module:function" within this package.
# Modules are imported only when their format is read.
READERS: dict[str, str] = {
    ".csv": "_csv:read_edge_list",
    ".tsv": "_csv:read_edge_list",
    ".graphml": "_formats.graphml:read",
    ".xml": "_formats.graphml:read",
    ".gml": "_formats.gml:read",
    ".txt": "_formats.sndlib:read",
    ".sndlib": "_formats.sndlib:read",
    ".graph": "_formats.repetita:read_graph",
    ".demands": "_formats.repetita:read_demands",
    ".dot": "_formats.dot:read",
    ".gv": "_formats.dot:read",
    ".json": "_formats.node_link:read",
}


def read_topology(path: Path) -> Topology:
    """The topology in a file, in the format that its suffix names."""
    if path.suffix.lower() not in READERS:
        raise InputError(f"{path}: unknown file type; a topology ends in {', '.join(READERS)}, a scenario in .yaml")
    module, function = READERS[path.suffix.lower()].split(":")
    topology: Topology = getattr(import_module(f"fairmeter.topos.{module}"), function)(path)
    return topology


def resolve_source(source: str, folder: Path) -> Topology:
    """The topology that `source` stands for: a file, relative to `folder`, or else a name."""
    path = folder / os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return read_topology(path)
    if is_generator(source):
        return generate(source)
    from fairmeter.topos._topohub import is_named, named_topology

    if is_named(source):
        return named_topology(source)
    cause = "this is a folder" if os.path.isdir(path) else "no such file"
    hint = generator_hint(source) or "give a scenario file, a topology file or a name such as sndlib/abilene or ring,6"
    raise InputError(f"{path}: {cause}; {hint}")
