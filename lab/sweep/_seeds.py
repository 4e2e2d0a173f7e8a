"""Hands a sweep's seed to everything that takes one and has not been given its own."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fairmeter._policies import allocator_class
from fairmeter._scenarios import Scenario
from fairmeter.topos import load_scenario
from fairmeter.topos._generators import generator_called, is_generator, split_call
from fairmeter.topos._input import Document, keeping_notes
from fairmeter.topos._scenarios import build, read_document


def seeded_scenarios(source: str, seeds: Sequence[int]) -> dict[int, Scenario]:
    """The scenario that `source` stands for under each seed. If nothing in it is drawn, they are one object."""
    plain = load_scenario(source)  # so that errors quote the user's own words, and the document's shape is known
    document = _document(source)
    if _with_seed(document, 0) == document.data:
        return dict.fromkeys(seeds, plain)
    return {seed: keeping_notes(build)(replace(document, data=_with_seed(document, seed)), source) for seed in seeds}


def seeded_options(policy: str, options: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A policy's options, with `seed` among them if it has such an option."""
    return {"seed": seed, **options} if "seed" in allocator_class(policy).model_fields else dict(options)


def _document(source: str) -> Document:
    if not os.path.isfile(source):
        return Document({"topology": {"source": source}})
    return read_document(source) or Document({})  # a topology file


def _with_seed(document: Document, seed: int) -> dict[str, Any]:
    data = dict(document.data)
    source, flows = data.get("topology", {}).get("source"), data.get("flows")
    if source and not os.path.isfile(document.folder / source) and _draws_network(source):
        data["topology"] = {**data["topology"], "source": f"{source},seed={seed}"}
    if isinstance(flows, str) and _draws_demands(flows):
        data["flows"] = f"{flows},seed={seed}"
    if data.get("workloads"):
        data["workloads"] = [{"seed": seed, **workload} for workload in data["workloads"]]
    return data


def _draws_network(source: str) -> bool:
    if not is_generator(source):
        return False
    name, plain, named = split_call(source)
    parameters = list(inspect.signature(generator_called(name)).parameters)
    return "seed" in parameters[len(plain) :] and "seed" not in named


def _draws_demands(flows: str) -> bool:
    if flows.partition(",")[0].strip().lower() != "gravity":
        return False
    _, plain, named = split_call(flows)
    return not plain and "seed" not in named
