"""`fairmeter cover`."""

from __future__ import annotations

import json
import random
from dataclasses import replace
from typing import Any

import click
import numpy as np

from fairmeter._errors import InputError
from fairmeter._model import Network, parse_rate
from fairmeter._policies import make_allocator
from fairmeter.cli._common import custom_option
from fairmeter.plugins.gma import AllocationGraph, Gma, covers
from fairmeter.report._allocation_table import aligned
from fairmeter.report._terminal import stdout, warn
from fairmeter.topos._generators import degree_gravity
from fairmeter.topos._scenarios import load_network

_PAPER = 1e-4 / 400  # its α over its widest link
_GRAVITY_STEP = 40_000.0  # Mbit/s
_FIGURES = {"least": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "most": 1}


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
@click.option("--sources", type=click.IntRange(min=1), help="Take so many switches at random, in place of all.")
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
    wanted = [_rate("--alpha", each) for each in alphas]
    scenario = load_network(topology, keep_capacities=capacity is None)
    for text in scenario.warnings:
        warn(text)
    network, policy = _with_capacity(scenario.network, capacity), make_allocator("gma", scenario.options.get("gma"))
    assert isinstance(policy, Gma)
    if policy.threshold:
        warn("options.gma.threshold plays no part in a cover")
    wanted = wanted or [_PAPER * max((link.capacity for link in network.links), default=0.0)]
    chosen, paths = list(network.switches), paths or policy.paths
    if sources is not None and sources < len(chosen):
        chosen = random.Random(seed).sample(sorted(chosen), sources)
    found = covers(AllocationGraph(network, policy.matrices), chosen, wanted, paths)
    document = {
        "switches": len(network.switches),
        "links": len(network.links),
        "sources": len(chosen),
        "paths": paths,
        "warnings": list(scenario.warnings),
        "covers": [
            {
                "alpha_mbps": alpha,
                **{name.replace(" ", "_"): float(np.quantile(own, part)) for name, part in _FIGURES.items()},
                "by_source": dict(zip(chosen, own.tolist(), strict=True)),
            }
            for alpha, own in zip(wanted, found, strict=True)
        ],
    }
    if as_json:
        click.echo(json.dumps(document, indent=2, allow_nan=False))
    else:
        _print(document)


def _rate(option: str, text: str) -> float:
    try:
        return parse_rate(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _with_capacity(network: Network, capacity: str | None) -> Network:
    if capacity is None:
        return network
    if capacity == "gravity":
        rates = degree_gravity([(link.src, link.dst) for link in network.links], _GRAVITY_STEP)
    elif not (rate := _rate("--capacity", capacity)):
        raise InputError("--capacity: must be above zero")
    else:
        rates = [rate] * len(network.links)
    links = tuple(replace(link, capacity=own) for link, own in zip(network.links, rates, strict=True))
    return replace(network, links=links)


def _print(document: dict[str, Any]) -> None:
    rows = document["covers"]
    columns = {"more than, Mbit/s": [f"{row['alpha_mbps']:g}" for row in rows]}
    columns |= {name: [f"{row[name.replace(' ', '_')]:.1%}" for row in rows] for name in _FIGURES}
    switches, sources, paths = document["switches"], document["sources"], document["paths"]
    stdout().print(aligned(columns, right=columns), soft_wrap=True)
    stdout().print(
        f"\nThe share of the other switches that a switch reaches, over {paths} shortest path{'s' * (paths > 1)}; "
        f"for {'all' if sources == switches else f'a sample of {sources:,} of the'} {switches:,} switches.",
        soft_wrap=True,
    )
