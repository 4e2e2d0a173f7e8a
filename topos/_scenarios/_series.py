"""Make a scenario's series of demands: from a file or a folder with the choice `step=`, or from the key `series`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from fairmeter._arrays import Floats, Ints
from fairmeter._errors import InputError
from fairmeter._model import Flow, FlowNames, Network
from fairmeter._policy import suggest
from fairmeter._series import DemandSeries
from fairmeter.topos._graph_formats._detection import find_reader
from fairmeter.topos._input._diagnostics import note, notes_held_back
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import SERIES_CHOICES, MissingFileError, Source
from fairmeter.topos._limits import MAX_FLOWS, MAX_SERIES_DEMANDS, check_count
from fairmeter.topos._schema import SeriesEntry
from fairmeter.topos._tables._matrices import NoDemandsError, NodeNames
from fairmeter.topos._tables._series import Matrix, Pair, matrix_of, natural_order, read_matrices

FlowReader = Callable[[Source], list[Flow]]
"""Reads the flows of a file that holds one matrix."""

_NOT_TRAFFIC = re.compile(r"readme|licen[cs]e|.*\.md$", re.IGNORECASE)
_MAX_FOLDER_NOTES = 10


def read_series(source: Source, network: Network, read_flows: FlowReader) -> tuple[list[Flow], DemandSeries]:
    """Read the chosen range of a series. Return a flow for each pair that ever has a demand, and the series."""
    assert source.step is not None
    if source.line is not None:
        raise source.at().error("line= picks one matrix; with step=, choose a range by first= and last=")
    if source.last is not None and source.last < source.first:
        raise source.at().error(f"last={source.last} comes before first={source.first}")
    content = replace(source, chosen=tuple(choice for choice in source.chosen if choice not in SERIES_CHOICES))
    nodes = NodeNames(network)
    if source.path.is_dir():
        matrices = _folder_matrices(content, nodes, read_flows)
    elif find_reader(content) or (found := read_matrices(content, nodes)) is None:
        read_flows(content)  # a file that is no traffic at all has its own error
        raise source.at().error("it holds one matrix, and step= needs a series; name its folder, or leave out step=")
    else:
        matrices = found
    pairs, demands = _stack(_in_range(matrices, source), source)
    names = FlowNames()
    flows = [Flow(names.make(*pair), *pair, demand) for pair, demand in zip(pairs, demands[0].tolist(), strict=True)]
    series = DemandSeries(source.step, tuple(flow.name for flow in flows), demands, source.absolute_name())
    return flows, series


def _in_range(matrices: Iterator[Matrix], source: Source) -> Iterator[Matrix]:
    count = 0
    for count, matrix in enumerate(islice(matrices, source.last), 1):
        if count >= source.first and (count - source.first) % source.every == 0:
            yield matrix
    if not count:
        raise source.at().error("it holds no matrices")
    for choice, number in (("first", source.first), ("last", source.last or 0)):
        if number > count:
            raise source.at().error(f"{choice}={number} is beyond its {count:,} matrices")


def _stack(matrices: Iterator[Matrix], source: Source) -> tuple[list[Pair], Floats]:
    """Put matrices into one array, with a column for each pair of different nodes that ever has a demand."""
    columns: dict[Pair, int] = {}
    rows: list[tuple[Ints, Floats]] = []
    pairs: Sequence[Pair] = ()
    positions = np.zeros(0, dtype=np.intp)
    for matrix in matrices:
        if matrix.pairs is not pairs:
            pairs = matrix.pairs
            positions = np.array([columns.setdefault(pair, len(columns)) for pair in pairs], dtype=np.intp)
        rows.append((positions, matrix.demands))
        try:
            check_count(len(columns), MAX_FLOWS, "pairs")
            check_count(len(rows) * len(columns), MAX_SERIES_DEMANDS, "demands, counting each pair in each step,")
        except InputError as error:
            raise source.at().error(f"{error}; choose a range with first=, last= or every=") from None

    is_used = np.zeros(len(columns), dtype=bool)
    for positions, row in rows:
        is_used[positions[row > 0]] = True
    loops = [pair for pair, column in columns.items() if pair[0] == pair[1] and is_used[column]]
    if loops:
        source.at().note_cases("traffic from a node to itself, on the diagonal, is left out", loops[0][0], len(loops))
        is_used[[columns[pair] for pair in loops]] = False
    if not is_used.any():
        raise source.at().error("there are no flows: no demand in these matrices is above zero")
    demands = np.empty((len(rows), is_used.sum()))
    for step, (positions, row) in enumerate(rows):
        demands[step] = np.bincount(positions, row, len(columns))[is_used]
    return [pair for pair, column in columns.items() if is_used[column]], demands


def _folder_matrices(folder: Source, nodes: NodeNames, read_flows: FlowReader) -> Iterator[Matrix]:
    """Read a folder's files in the order of their names. Each holds one matrix, or a part of the series."""
    try:
        paths = [path for path in folder.path.iterdir() if path.is_file() and not path.name.startswith((".", "~$"))]
    except OSError as error:
        raise folder.at().error(f"cannot read it: {error.strerror}") from None
    paths = [path for path in paths if not _NOT_TRAFFIC.match(path.name)]
    if not paths:
        raise folder.at().error("this folder holds no matrices")
    noted: set[str] = set()
    for path in sorted(paths, key=lambda path: natural_order(path.name)):
        with notes_held_back() as notes:
            matrices = list(_file_matrices(replace(folder, path=path), nodes, read_flows))
        for text in notes:  # the files are alike, so each kind of warning is given for only the first
            kind = re.sub(r"\d+", "", text.replace(str(path), ""))
            if kind not in noted and len(noted) < _MAX_FOLDER_NOTES:
                noted.add(kind)
                note(text)
        yield from matrices


def _file_matrices(source: Source, nodes: NodeNames, read_flows: FlowReader) -> Iterator[Matrix]:
    matrices = None if find_reader(source) else read_matrices(source, nodes)
    if matrices is not None:
        return matrices
    try:
        flows = read_flows(source)
    except NoDemandsError:
        flows = []
    for flow in flows:
        if flow.demand is None:
            raise source.at().error(f"flow {flow.name} has no demand, which each flow of a series needs")
        if flow != Flow(flow.name, flow.src, flow.dst, flow.demand):
            source.at().note("a series takes only the demands of these flows; their other fields are left out")
    return iter([matrix_of(((flow.src, flow.dst), flow.demand or 0.0) for flow in flows)])


def stated_series(
    document: Document, entry: SeriesEntry, flows: Sequence[Flow], network: Network, read_flows: FlowReader
) -> DemandSeries:
    """Make the series that a document states for its flows."""
    if (entry.source is None) == (not entry.demands):
        raise document.error(("series",), "needs either demands or a source")
    by_name = {flow.name: flow for flow in flows}
    if entry.source is None:
        series = _listed_series(document, entry)
    else:
        with document.at(("series", "source")):
            source = Source.find(entry.source, document.folder, step=entry.step)
            if source is None:
                path = document.folder / os.path.expanduser(entry.source)
                raise MissingFileError("no such file or folder", file=str(path))
        pair_flows, series = read_series(source, network, read_flows)
        series = replace(series, flows=_names_by_ends(document, pair_flows, flows))
    for name in series.flows:
        if name not in by_name:
            raise document.error(("series", "demands", name), f"no flow has that name; {suggest(name, by_name)}")
        if by_name[name].size:
            raise document.error(("series",), f"{name} has a size, so a series cannot start and stop it")
    if entry.sha256 not in (None, series.sha256):
        raise document.error(("series", "sha256"), "the demands are no longer those that this digest was taken of")
    return series


def _listed_series(document: Document, entry: SeriesEntry) -> DemandSeries:
    first_name, first = next(iter(entry.demands.items()))
    for name, demands in entry.demands.items():
        if len(demands) != len(first):
            cause = f"it has {len(demands)} steps, but {first_name} has {len(first)}"
            raise document.error(("series", "demands", name), cause)
    return DemandSeries(entry.step, tuple(entry.demands), np.array(list(entry.demands.values())).T)


def _names_by_ends(document: Document, pair_flows: Sequence[Flow], flows: Sequence[Flow]) -> tuple[str, ...]:
    """Name the scenario's flow for each pair of a file. Transfers between the same ends do not count."""
    by_ends: dict[Pair, list[str]] = {}
    for flow in flows:
        if not flow.size:
            by_ends.setdefault((flow.src, flow.dst), []).append(flow.name)
    names = []
    for pair in pair_flows:
        found = by_ends.get((pair.src, pair.dst), [])
        own = found if len(found) == 1 else [name for name in found if name == pair.name]
        if not own:
            cause = f"it has demands from {pair.src} to {pair.dst}, but {len(found)} flows have those ends, and not one"
            raise document.error(("series", "source"), cause)
        names += own
    return tuple(names)
