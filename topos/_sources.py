"""Resolves a topology's source, which is a file or a name, to a `Topology`."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._topology import Topology

# Each suffix's reader, a function from a Path to a Topology, as "module:function" within this package.
# Modules are imported only when their format is read.
READERS: dict[str, str] = {
}


def read_topology(path: Path) -> Topology:
    """The topology in a file, in the format that its suffix names."""
    if path.suffix.lower() not in READERS:
        raise InputError(f"{path}: unknown file type; a topology file ends in {', '.join(READERS)}")
    module, function = READERS[path.suffix.lower()].split(":")
    topology: Topology = getattr(import_module(f"fairmeter.topos.{module}"), function)(path)
    return topology


def resolve_source(source: str, folder: Path) -> Topology:
    """The topology that `source` stands for: a file, relative to `folder`, or else a name."""
    path = folder / os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return read_topology(path)
    from fairmeter.topos._topohub import is_named, named_topology

    if is_named(source):
        return named_topology(source)
    raise InputError(f"{path}: no such file; give a scenario file, a topology file or a name such as sndlib/abilene")
