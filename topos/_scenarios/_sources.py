"""Resolves a topology's source, which is a file or a name, to a `Topology`."""

import os
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._generators import generate, generator_hint, is_generator
from fairmeter.topos._input import MissingFileError, Source
from fairmeter.topos._topology import Topology

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".dat", ".tab", ".edges", ".edgelist", "")


def _read(source: Source) -> Topology:
    """The topology in a file. Readers are imported only when they are needed."""
    from fairmeter.topos._graph_formats import READERS, reader_of

    if read := reader_of(source):
        return read(source)
    if source.suffix not in _TABLES:
        known = ", ".join((*_TABLES[:4], *READERS, ".mn", ".py"))
        raise InputError(f"{source.path}: unknown file type; a topology ends in {known}, a scenario in .yaml")
    from fairmeter.topos._tables import read_edge_list

    return read_edge_list(source)


def resolve_source(source: str, folder: Path, *, named: bool = False) -> Topology:
    """The topology that `source` stands for: a file, relative to `folder`, or else a name.

    The user has `named` it, so that it may be code, or else a file has.
    """
    # Imported here, since Mininet's readers build on this package.
    from fairmeter.lab.mn._topologies import find_topo, topology_of

    if (topo := find_topo(source, folder, named=named)) is not None:
        return topology_of(topo, source)
    # `ring,capacity=5` stays a generator, whatever else is called `ring`.
    is_call = is_generator(source) and "," in source and not os.path.isfile(folder / source)
    if not is_call and (file := Source.find(source, folder)):
        return _read(file)
    if is_generator(source):
        return generate(source)
    from fairmeter.topos._graph_formats import named_topology

    if known := named_topology(source):
        return known
    path = folder / os.path.expanduser(source)
    hint = generator_hint(source) or "give a scenario file, a topology file or a name such as sndlib/abilene or ring,6"
    if os.path.isdir(path):
        raise InputError(f"this is a folder; {hint}", file=str(path))
    raise MissingFileError(f"no such file; {hint}", file=str(path))
