"""Hands a sweep's seed to everything that takes one and has not been given its own."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fairmeter._policies._registry import allocator_class
from fairmeter._scenarios._scenario import Scenario
from fairmeter.topos import load_scenario
from fairmeter.topos._generators import generator_called, is_generator, split_call
from fairmeter.topos._input._diagnostics import keeping_notes
from fairmeter.topos._input._documents import Document
from fairmeter.topos._scenarios._build import build
from fairmeter.topos._scenarios._load import read_document


def seeded_scenarios(source: str, seeds: Sequence[int]) -> dict[int, Scenario]:
    """Load the scenario that `source` stands for under each seed. If nothing in it is random, it is loaded once."""
    plain = load_scenario(source)  # so that errors quote the user's own words, and the document's shape is known
    document = _document(source)
    if _with_seed(document, 0) == document.data:
        return dict.fromkeys(seeds, plain)
    documents = {seed: replace(document, data=_with_seed(document, seed)) for seed in seeds}
    return {seed: keeping_notes(build)(seeded, source) for seed, seeded in documents.items()}


def seeded_options(policy: str, options: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Return a policy's options, with `seed` among them if it has such an option."""
    return {"seed": seed, **options} if "seed" in allocator_class(policy).model_fields else dict(options)


def _document(source: str) -> Document:
    if not os.path.isfile(source):
        return Document({"topology": {"source": source}})
    return read_document(source) or Document({})  # a topology file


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
    parameters = list(inspect.signature(generator_called(name)).parameters)
    return "seed" in parameters[len(positional) :] and "seed" not in named


def _is_unseeded_gravity(flows: str) -> bool:
    if flows.partition(",")[0].strip().lower() != "gravity":
        return False
    _, positional, named = split_call(flows)
    return not positional and "seed" not in named
