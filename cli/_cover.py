"""`fairmeter cover`."""

from __future__ import annotations

import json
import random
from dataclasses import replace
from typing import Any

import click
import numpy as np

from fairmeter._arrays import Floats
from fairmeter._errors import InputError
from fairmeter._model import Network
from fairmeter._policy import make_allocator
from fairmeter._units import parse_rate
from fairmeter.cli._scenario_options import custom_option
from fairmeter.plugins.gma import AllocationGraph, Gma, covers
from fairmeter.report._terminal import aligned, stdout, warn
from fairmeter.topos._generators import degree_gravity
from fairmeter.topos._scenarios._load import load_network

_DEFAULT_ALPHA = 1e-4 / 400  # of the widest link, as in the paper
_GRAVITY_STEP = 40_000.0  # Mbit/s
_QUANTILES = {"least": 0, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "most": 1}


@click.command()
@click.argument("topology")
@click.option(
    "--alpha",
    "alphas",
    multiple=True,
    metavar="RATE",
    help="The guarantee that counts. Repeatable.  [default: as in the paper, a 4,000,000th of the widest link]",
)
@click.option("--paths", type=click.IntRange(min=1), help="How many shortest paths add up.  [default: gma's option]")
@click.option(
    "--capacity", metavar="RATE", help="For every link, or `gravity`: the paper's 40 to 400 Gbit/s by degree."
)
@click.option("--sources", type=click.IntRange(min=1), help="Take this many switches at random, in place of all.")
@click.option("--seed", type=int, default=0, show_default=True, help="Draws the sources.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with each source's cover, and nothing else.")
@custom_option
def cover(
    topology: str,
    alphas: tuple[str, ...],
    paths: int | None,
    capacity: str | None,
    sources: int | None,
    seed: int,
    as_json: bool,
) -> None:
    """Give GMA's cover: the share of the other switches to which a switch is guaranteed more than a rate.

    TOPOLOGY is a topology file, such as CAIDA's AS relationships, a name, or a scenario, whose flows play no part.
    """
    thresholds = [_parse_rate_option("--alpha", text) for text in alphas]
    scenario = load_network(topology, keep_capacities=capacity is None)
    for text in scenario.warnings:
        warn(text)
    network = scenario.network if capacity is None else _with_capacity(scenario.network, capacity)
    policy = make_allocator("gma", scenario.options.get("gma"))
    assert isinstance(policy, Gma)
    if policy.threshold:
        warn("options.gma.threshold plays no part in a cover")

    if not thresholds:
        thresholds = [_DEFAULT_ALPHA * max((link.capacity for link in network.links), default=0.0)]
    if paths is None:
        paths = policy.paths
    sample = list(network.switches)
    if sources is not None and sources < len(sample):
        sample = random.Random(seed).sample(sorted(sample), sources)
    table = covers(AllocationGraph(network, policy.matrices), sample, thresholds, paths)

    document = {
        "switches": len(network.switches),
        "links": len(network.links),
        "sources": len(sample),
        "paths": paths,
        "warnings": list(scenario.warnings),
        "covers": [_summarise(alpha, sample, row) for alpha, row in zip(thresholds, table, strict=True)],
    }
    if as_json:
        click.echo(json.dumps(document, indent=2, allow_nan=False))
    else:
        _print_table(document)


def _parse_rate_option(option: str, text: str) -> float:
    try:
        return parse_rate(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _with_capacity(network: Network, capacity: str) -> Network:
    """Give the links the capacities that `--capacity` asks for."""
    if capacity == "gravity":
        rates = degree_gravity([(link.src, link.dst) for link in network.links], _GRAVITY_STEP)
    else:
        rate = _parse_rate_option("--capacity", capacity)
        if rate == 0:
            raise InputError("--capacity: must be above zero")
        rates = [rate] * len(network.links)
    links = tuple(replace(link, capacity=rate) for link, rate in zip(network.links, rates, strict=True))
    return replace(network, links=links)


def _summarise(alpha: float, sources: list[str], source_covers: Floats) -> dict[str, Any]:
    """Build the JSON entry for one α, in Mbit/s."""
    return {
        "alpha_mbps": alpha,
        **{name: float(np.quantile(source_covers, quantile)) for name, quantile in _QUANTILES.items()},
        "by_source": dict(zip(sources, source_covers.tolist(), strict=True)),
    }


def _print_table(document: dict[str, Any]) -> None:
    rows = document["covers"]
    columns = {"more than, Mbit/s": [f"{row['alpha_mbps']:g}" for row in rows]}
    for name in _QUANTILES:
        columns[name.replace("_", " ")] = [f"{row[name]:.1%}" for row in rows]
    stdout().print(aligned(columns, right=columns), soft_wrap=True)

    noun = "path" if document["paths"] == 1 else "paths"
    scope = "all" if document["sources"] == document["switches"] else f"a sample of {document['sources']:,} of the"
    stdout().print(
        f"\nThe share of the other switches that a switch reaches, over {document['paths']} shortest {noun}; "
        f"for {scope} {document['switches']:,} switches.",
        soft_wrap=True,
    )
