"""A grid, and the cells that it stands for."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._policies import make_allocator, suggest
from fairmeter._scenarios import Scenario, as_compared
from fairmeter.lab._fit import fit, needs_of
from fairmeter.lab._machine import Machine, calibrate, choose_kernel
from fairmeter.lab._settings import Settings
from fairmeter.lab.sweep._job import Job, file_of, policies_of, provider
from fairmeter.lab.sweep._seeds import seeded_options, seeded_scenarios

MAX_CELLS = 100_000


@dataclass(frozen=True)
class Grid:
    """Every combination of some scenarios, policies, options, seeds and repeats.

    `scenarios` are what `load_scenario` takes. Without `policies`, each runs under its own. `options` lists the
    values to try, by policy and option. The seeds count up from `settings.seed`. Without `traffic`, only the
    allocations are computed. `kernel` is as for `Experiment`. `routing` takes the place of each scenario's own.
    """

    scenarios: Sequence[str]
    policies: Sequence[str] = ()
    options: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    seeds: int = 1
    repeats: int = 1
    settings: Settings = field(default_factory=Settings)
    traffic: bool = True
    kernel: str = "host"
    routing: str | None = None

    def __post_init__(self) -> None:
        lists = {"scenarios": self.scenarios} | {
            f"options.{policy}.{name}": values for policy, own in self.options.items() for name, values in own.items()
        }
        for name, values in lists.items():
            if isinstance(values, str) or not isinstance(values, Sequence) or not values:
                raise InputError(f"{name}: must be a list of one or more, not {values!r}")
        for name, value, least in (
            ("seeds", self.seeds, 1),
            ("repeats", self.repeats, 1),
            ("seed", self.settings.seed, 0),
        ):
            if value < least:
                raise InputError(f"{name}: must be at least {least}, not {value}")
        variants = sum(math.prod(map(len, self.options.get(p, {}).values())) for p in self.policies or self.options)
        if (size := len(self.scenarios) * max(variants, 1) * self.seeds * self.repeats) > MAX_CELLS:
            raise InputError(f"the grid has {size:,} cells, more than the limit of {MAX_CELLS:,}; split it")


class Point(NamedTuple):
    """What the cells of one mean have in common. `options` are the grid's own, as `name=value name=value`."""

    scenario: str
    policy: str
    options: str


class Cell(NamedTuple):
    """One run. Its `key` is a digest of everything that decides the result, so cells with one key share a run."""

    point: Point
    seed: int
    repeat: int
    key: str
    job: Job


def cells_of(grid: Grid) -> list[Cell]:
    """The cells, checked and in the order of their points. Those that could only echo another are left out."""
    seeds = range(grid.settings.seed, grid.settings.seed + grid.seeds)
    loaded = {source: seeded_scenarios(source, seeds) for source in dict.fromkeys(map(str, grid.scenarios))}
    swept = list(grid.policies) or [scenarios[seeds[0]].policy for scenarios in loaded.values()]
    for policy in grid.options:
        if policy not in swept:
            raise InputError(f"options.{policy}: that policy is not being swept; {suggest(policy, swept)}")
    return [cell for source, scenarios in loaded.items() for cell in _cells(grid, source, scenarios)]


def _cells(grid: Grid, source: str, scenarios: Mapping[int, Scenario]) -> Iterator[Cell]:
    if grid.routing:
        routed = {id(each): replace(each, routing=grid.routing) for each in scenarios.values()}
        scenarios = {seed: routed[id(each)] for seed, each in scenarios.items()}
    distinct = {id(scenario): scenario for scenario in scenarios.values()}
    digests = {at: _digest(each.to_dict() | {"policy": None, "options": None}) for at, each in distinct.items()}
    variants = {
        Point(source, policy, label): {seed: _variant(each, policy, options, seed) for seed, each in scenarios.items()}
        for policy in grid.policies or [next(iter(scenarios.values())).policy]
        for label, options in _combinations(grid.options.get(policy, {}))
    }
    settings = grid.settings
    if grid.traffic and settings.scale is None:
        settings = replace(settings, scale=_common_scale((v for own in variants.values() for v in own.values()), grid))
    read = cache(lambda file: Path(file).read_bytes())
    for point, by_seed in variants.items():
        cells = []
        for (seed, scenario), repeat in product(by_seed.items(), range(1, 1 + (grid.repeats if grid.traffic else 1))):
            files = {file: read(file) for policy in policies_of(scenario) if (file := file_of(policy))}
            job = Job(scenario, replace(settings, seed=seed) if grid.traffic else None, files, grid.kernel)
            cells.append(Cell(point, seed, repeat, _key(job, digests[id(scenarios[seed])], repeat), job))
        yield from cells if len({cell.key for cell in cells}) > 1 else cells[:1]


def _combinations(options: Mapping[str, Sequence[Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    for values in product(*options.values()):
        chosen = dict(zip(options, values, strict=True))
        words = (f"{name}={v if isinstance(v, str) else json.dumps(v, default=str)}" for name, v in chosen.items())
        yield " ".join(words), chosen


def _variant(scenario: Scenario, policy: str, chosen: Mapping[str, Any], seed: int) -> Scenario:
    """The scenario under a policy, with the options of only those policies that it will use."""
    scenario = replace(scenario, policy=policy)
    options = {}
    for name in policies_of(scenario):
        own = seeded_options(name, {**scenario.options.get(name, {}), **(chosen if name == policy else {})}, seed)
        make_allocator(name, own)
        if own:
            options[name] = own
    return as_compared(replace(scenario, options=options))


def _common_scale(variants: Iterable[Scenario], grid: Grid) -> float:
    """The factor that fits the most demanding variant. Rates at different scales could not be compared or averaged."""
    scale, previous = 1.0, None
    for scenario in variants:
        if scenario != previous:
            with suppress(FairmeterError):  # the cell fails in its turn, and is reported then
                scale = min(scale, fit(scenario, grid.settings, _machine_for(scenario, grid)).settings.scale)
        previous = scenario
    return scale


def _machine_for(scenario: Scenario, grid: Grid) -> Machine:
    try:
        return calibrate(choose_kernel(grid.kernel, needs_of(scenario, grid.settings)), grid.settings.datapath)
    except PrerequisiteError:  # the cells may be meant for a cluster
        return Machine()


def _key(job: Job, network_and_flows: str, repeat: int) -> str:
    scenario = job.scenario
    code = [provider(), *map(provider, policies_of(scenario)), *(each.hex() for each in job.files.values())]
    settings = asdict(job.settings) if job.settings else None
    if settings:
        del settings["forwarding"]  # which is always ours in a sweep, and which older cells lack
    if settings and settings["enforce"] == "meter":
        del settings["enforce"]  # so that the cells from before there were queues are found
    return _digest([network_and_flows, scenario.policy, scenario.options, settings, repeat, code])[:20]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()
