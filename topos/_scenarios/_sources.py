"""Resolve a topology's source, which is a file or a name, to a `Topology`."""

import os
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._generators import generate, is_generator, suggest_generator
from fairmeter.topos._input._files import ARRAY_SUFFIXES, MissingFileError, Source
from fairmeter.topos._topology import Topology

_MAIN_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_TABLE_SUFFIXES = (*_MAIN_TABLE_SUFFIXES, ".xlsm", ".dat", ".tab", ".edges", ".edgelist", "")
_TRAFFIC_ADVICE = "traffic, so give it under `flows` in a scenario file, beside a topology"


def resolve_source(source: str, folder: Path, *, named: bool = False) -> Topology:
    """Read or generate the topology that `source` stands for: a file, relative to `folder`, or else a name.

    `named` says that the user gave `source` directly, rather than through a file. Only then may it be Python code.
    """
    from fairmeter.lab.mn._topologies._convert import topology_of  # that package imports this one
    from fairmeter.lab.mn._topologies._find import find_topo

    topo = find_topo(source, folder, named=named)
    if topo is not None:
        return topology_of(topo, source)
    # `ring,capacity=5` stays a generator, even beside a file called `ring`.
    is_call = is_generator(source) and "," in source and not os.path.isfile(folder / source)
    file = None if is_call else Source.find(source, folder)
    if file:
        return _read_file(file)
    if is_generator(source):
        return generate(source)
    from fairmeter.topos._graph_formats._node_link import topohub_topology

    if topology := topohub_topology(source):
        return topology
    path = folder / os.path.expanduser(source)
    hint = suggest_generator(source)
    if not hint:
        hint = "give a scenario file, a topology file or a name such as sndlib/abilene or ring,6"
    if os.path.isdir(path):
        raise InputError(f"this is a folder; {hint}", file=str(path))
    raise MissingFileError(f"no such file; {hint}", file=str(path))


def require_links(topology: Topology, source: Source) -> Topology:
    """Refuse a graph file that has no links, as a traffic matrix of SNDlib's or TOTEM's has none."""
    if topology.edges or topology.hosts:
        return topology
    if topology.demands:
        raise source.at().error(f"it has demands and no links: it is {_TRAFFIC_ADVICE}")
    raise source.at().error("there are no links in it")


def _read_file(source: Source) -> Topology:
    from fairmeter.topos._graph_formats._detection import READERS_BY_SUFFIX, find_reader
    from fairmeter.topos._tables._lists import read_edge_list

    if reader := find_reader(source):
        return require_links(reader(source), source)
    if source.suffix in ARRAY_SUFFIXES:
        raise source.at().error(f"an array is read as {_TRAFFIC_ADVICE}")
    if source.suffix not in _TABLE_SUFFIXES:
        known = ", ".join((*_MAIN_TABLE_SUFFIXES, *READERS_BY_SUFFIX, ".mn", ".py"))
        raise source.at().error(f"unknown file type; a topology ends in {known}, a scenario in .yaml")
    return read_edge_list(source)
