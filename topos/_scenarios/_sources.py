"""Resolves a topology's source, which is a file or a name, to a `Topology`."""

import os
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._generators import generate, generator_hint, is_generator
from fairmeter.topos._mininet import find_topo, topology_of
from fairmeter.topos._topology import Topology


def read_topology(path: Path) -> Topology:
    """The topology in a file, in the format that its suffix names. Readers are imported only when they are needed."""
    if path.suffix.lower() in (".csv", ".tsv"):
        from fairmeter.topos._tables import read_edge_list

        return read_edge_list(path)
    from fairmeter.topos._graph_formats import READERS

    if path.suffix.lower() not in READERS:
        known = ", ".join((".csv", ".tsv", *READERS, ".mn", ".py"))
        raise InputError(f"{path}: unknown file type; a topology ends in {known}, a scenario in .yaml")
    return READERS[path.suffix.lower()](path)


def resolve_source(source: str, folder: Path, *, named: bool = False) -> Topology:
    """The topology that `source` stands for: a file, relative to `folder`, or else a name.

    The user has `named` it, so that it may be code, or else a file has.
    """
    if (topo := find_topo(source, folder, named=named)) is not None:
        return topology_of(topo, source)
    path = folder / os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return read_topology(path)
    if is_generator(source):
        return generate(source)
    from fairmeter.topos._graph_formats import named_topology

    if known := named_topology(source):
        return known
    cause = "this is a folder" if os.path.isdir(path) else "no such file"
    hint = generator_hint(source) or "give a scenario file, a topology file or a name such as sndlib/abilene or ring,6"
    raise InputError(f"{path}: {cause}; {hint}")
