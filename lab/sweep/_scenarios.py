"""The scenarios of a grid: each with the values of the axes, for each file that is a sample, and under each seed."""

from __future__ import annotations

import glob
import inspect
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter._errors import InputError
from fairmeter._scenario import Scenario
from fairmeter._units import parse_rate
from fairmeter.topos import load_scenario
from fairmeter.topos._generators import find_generator, is_generator, split_call
from fairmeter.topos._input._diagnostics import collecting_notes, escape_controls
from fairmeter.topos._input._documents import Document
from fairmeter.topos._scenarios._build import build
from fairmeter.topos._scenarios._keys import split_key, widest_first, with_value
from fairmeter.topos._scenarios._load import read_document
from fairmeter.topos._scenarios._sources import resolve_source

Values = tuple[tuple[str, str], ...]
"""The key of each axis, with one of its values as text."""

_FILE_KEYS = ("flows", "source", "sizes")  # whose values may name files
_FIRST_CHOICE = re.compile(r",\s*[\w-]+\s*=|\Z")
_WILDCARD = re.compile(r"[*?\[]")
_CAPACITY_KEY = "topology.capacity"


class Variant(NamedTuple):
    """One scenario, before a seed draws it."""

    name: str  # of its row
    values: Values
    sample: str  # the files that tell it from the others of its row, if there are any
    source: str
    changes: Mapping[str, Any]  # by key


def value_text(value: object) -> str:
    """Write the value of an axis or an option as it is shown."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def variants_of(scenarios: Sequence[str], axes: Mapping[str, Sequence[Any]], *, pool: bool) -> Iterator[Variant]:
    """Yield each scenario with each combination of the axes' values. With `pool`, all scenarios are of one row."""
    sources_by_row = {name: _expand(name, Path()) for name in dict.fromkeys(map(str, scenarios))}
    if pool and len(sources_by_row) > 1:
        first, *others = sources_by_row
        pooled = [source for sources in sources_by_row.values() for source in sources]
        sources_by_row = {f"{first} and {len(others)} more": list(dict.fromkeys(pooled))}
    distinct = [{value_text(value): value for value in values} for values in axes.values()]
    for name, sources in sources_by_row.items():
        for texts in product(*distinct):
            values = tuple(zip(axes, texts, strict=True))
            chosen = {key: by_text[text] for key, by_text, text in zip(axes, distinct, texts, strict=True)}
            for source in sources:
                for files, changes in _samples(source, chosen):
                    sample = [source, *files] if len(sources) > 1 else files
                    yield Variant(name, values, " ".join(sample), source, changes)


def _samples(source: str, chosen: Mapping[str, Any]) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Yield the values with each file that a pattern among them matches, after the names of those files."""
    folder = Path(source).parent if os.path.isfile(source) else Path()
    matches = {}
    for key, value in chosen.items():
        if isinstance(value, str) and split_key(key)[-1] in _FILE_KEYS:
            matches[key] = _expand(value, folder)
    for texts in product(*matches.values()):
        files = dict(zip(matches, texts, strict=True))
        names = [_split_choices(text)[0] for key, text in files.items() if len(matches[key]) > 1]
        yield names, {**chosen, **files}


def _split_choices(text: str) -> tuple[str, str]:
    """Split `tm.csv,step=3s` into the file and its choices."""
    choice = _FIRST_CHOICE.search(text)
    assert choice
    return text[: choice.start()], text[choice.start() :]


def _expand(text: str, folder: Path) -> list[str]:
    """Return a text for each file that it matches, if it is a pattern, as a scenario in `folder` would name them.

    A file is sought in that folder and then, since the user named it, in the current one.
    """
    name, choices = _split_choices(text)
    name = os.path.expanduser(name)
    if os.path.exists(folder / text) or os.path.exists(folder / name):
        return [text]
    if os.path.exists(name):
        return [os.path.abspath(name) + choices]
    if not _WILDCARD.search(name):
        return [text]
    files = glob.glob(name, root_dir=folder) or list(map(os.path.abspath, glob.glob(name)))
    if not files:
        raise InputError("no file matches this pattern", file=escape_controls(name))
    return [file + choices for file in sorted(files)]


def load_variants(variants: Sequence[Variant], seeds: Sequence[int]) -> list[dict[int, Scenario]]:
    """Load each variant under each seed. Refuse an axis that changes nothing, since its line would mislead."""
    read = cache(_document)
    loaded = []
    for variant in variants:
        if variant.changes:
            loaded.append(_load_changed(variant, read(variant.source), seeds))
        else:
            loaded.append(seeded_scenarios(variant.source, seeds))
    first_draws = [by_seed[seeds[0]] for by_seed in loaded]
    for key, _ in variants[0].values:
        _require_effect(key, variants, first_draws)
    return loaded


def _load_changed(variant: Variant, document: Document, seeds: Sequence[int]) -> dict[int, Scenario]:
    try:
        for key in widest_first(variant.changes):
            document = with_value(document, key, variant.changes[key])
        scenario = _build(document, variant.source)
        if variant.changes.get(_CAPACITY_KEY) is not None:
            _require_capacity_taken(document, scenario)
        return _under_seeds(scenario, document, seeds)
    except InputError as error:
        values = " ".join(f"{key}={text}" for key, text in variant.values)
        cause = escape_controls(f"{error.cause} (with {values})")
        raise InputError(cause, file=error.file, line=error.line, place=error.place, subject=error.subject) from None


def _require_capacity_taken(document: Document, scenario: Scenario) -> None:
    """Raise `InputError` if all links state their capacity, so that a row would be named for one that none has."""
    topology = document.data["topology"]
    doubled = with_value(document, _CAPACITY_KEY, 2 * parse_rate(topology["capacity"]))
    if _build(doubled, scenario.name).network != scenario.network:
        return
    cause = "this changes nothing, since every link has a capacity of its own"
    if topology.get("links"):
        cause += "; set topology.links[*].capacity"
    elif is_generator(topology.get("source") or ""):
        cause += "; set topology.source.capacity"
    raise document.error(tuple(split_key(_CAPACITY_KEY)), cause)


def _require_effect(key: str, variants: Sequence[Variant], scenarios: Sequence[Scenario]) -> None:
    """Raise `InputError` if some source gives the same scenarios under all the values of an axis."""
    by_source: dict[str, dict[str, list[Scenario]]] = defaultdict(lambda: defaultdict(list))
    for variant, scenario in zip(variants, scenarios, strict=True):
        by_source[variant.source][dict(variant.values)[key]].append(scenario)
    for source, by_value in by_source.items():
        first, *others = by_value.values()
        if others and all(other == first for other in others):
            cause = f"{', '.join(by_value)} all give the same scenario"
            raise InputError(escape_controls(cause), file=source, place=tuple(split_key(key)))


def seeded_scenarios(source: str, seeds: Sequence[int]) -> dict[int, Scenario]:
    """Load the scenario that `source` stands for under each seed. If nothing in it is random, it is loaded once."""
    plain = load_scenario(source)  # so that errors quote the user's own words, and the document's shape is known
    return _under_seeds(plain, _document(source), seeds)


def _under_seeds(plain: Scenario, document: Document, seeds: Sequence[int]) -> dict[int, Scenario]:
    """Return what each seed draws from a document, given the `plain` scenario that it makes without one."""
    if _with_seed(document, 0) == document.data:
        return dict.fromkeys(seeds, plain)
    return {seed: _build(replace(document, data=_with_seed(document, seed)), plain.name) for seed in seeds}


def _document(source: str) -> Document:
    """Return a scenario file's document, or one that has any other source as its topology."""
    document = read_document(source) if os.path.isfile(source) else None
    if document is None or _is_graph(document.data):
        return Document({"topology": {"source": source}})
    return document


def _is_graph(data: object) -> bool:
    """Tell whether parsed JSON or YAML is a graph in the node-link format, and not a scenario."""
    return isinstance(data, dict) and "nodes" in data and "topology" not in data


@collecting_notes
def _build(document: Document, name: str) -> Scenario:
    """Build a scenario. A topology that the user named, and no file, may be Python code."""
    match document:
        case Document(name="", data={"topology": {"source": str(source)}}):
            return build(document, name, resolve_source(source, Path(), named=True))
    return build(document, name)


def _with_seed(document: Document, seed: int) -> dict[str, Any]:
    """Return a scenario's data, with the seed in its random topology, demands and workloads."""
    data = dict(document.data)
    source = data.get("topology", {}).get("source")
    flows = data.get("flows")
    if source and not os.path.isfile(document.folder / source) and _is_unseeded_generator(source):
        data["topology"] = {**data["topology"], "source": f"{source},seed={seed}"}
    if isinstance(flows, str) and _is_unseeded_gravity(flows):
        data["flows"] = f"{flows},seed={seed}"
    if data.get("workloads"):
        data["workloads"] = [{"seed": seed, **workload} for workload in data["workloads"]]
    return data


def _is_unseeded_generator(source: str) -> bool:
    if not is_generator(source):
        return False
    name, positional, named = split_call(source)
    parameters = list(inspect.signature(find_generator(name)).parameters)
    return "seed" in parameters[len(positional) :] and "seed" not in named


def _is_unseeded_gravity(flows: str) -> bool:
    if flows.partition(",")[0].strip().lower() != "gravity":
        return False
    _, positional, named = split_call(flows)
    return not positional and "seed" not in named
