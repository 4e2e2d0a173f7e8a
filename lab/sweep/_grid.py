"""A grid, the cells that it stands for, and the keys under which their results are stored."""

from __future__ import annotations

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import groupby, islice, product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._planned import is_played
from fairmeter._policy import allocator_class, make_allocator, suggest
from fairmeter._result import OVERDRIVE_IN_0_1
from fairmeter._scenario import Scenario, for_comparison, without_unused_weights
from fairmeter.lab._clock_choice import ClockChoice, choose_clock, choose_for_elsewhere
from fairmeter.lab._machine._kernels import CLOCKS, KERNELS
from fairmeter.lab._settings import DEFAULT_CONTROL_DELAY, ResolvedSettings, Settings, Source, common_source
from fairmeter.lab._traffic._flow_plans import bottlenecks
from fairmeter.lab._traffic._offers import offer_limits
from fairmeter.lab.sweep._job import Job, policies_of, policy_file, provider
from fairmeter.lab.sweep._scenarios import Values, Variant, load_variants, value_text, variants_of
from fairmeter.topos._scenarios._keys import split_key

_T = TypeVar("_T")

MAX_CELLS = 100_000
_KEY_LENGTH = 20  # hexadecimal digits
_MAX_DEMAND_RATIO_IN_0_1 = 10  # to its path's capacity, above which version 0.1.0 did not send a demand


@dataclass(frozen=True)
class Grid:
    """Every combination of some scenarios, their values, policies, options, seeds and repeats.

    `scenarios` are what `load_scenario` takes. Without `policies`, each runs under its own. `options` lists the
    values to try, by policy and option. The seeds count up from `settings.seed`. Without `traffic`, only the
    allocations are computed. `kernel` and `clock` are as for `Experiment`. `routing` takes the place of each
    scenario's own.

    `set` lists values to try in the scenarios, by key, as in `{"topology.capacity": [10, 100]}`. Each key is an *axis*.
    The files that a pattern such as `tm/*.csv` matches, as a scenario or as a value, are the samples of one mean. With
    `pool`, so are all the scenarios.
    """

    scenarios: Sequence[str]
    policies: Sequence[str] = ()
    options: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    seeds: int = 1
    repeats: int = 1
    settings: Settings = field(default_factory=Settings)
    traffic: bool = True
    kernel: str = "auto"
    routing: str | None = None
    clock: str = "auto"
    set: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    pool: bool = False

    def __post_init__(self) -> None:
        _require_list("scenarios", self.scenarios)
        self._check_axes()
        self._move_policy_axes()
        for policy, options in self.options.items():
            for name, values in options.items():
                _require_list(f"options.{policy}.{name}", values)
        _require_at_least("seeds", self.seeds, 1)
        _require_at_least("repeats", self.repeats, 1)
        _require_at_least("seed", self.settings.seed, 0)
        for name, value, choices in ("kernel", self.kernel, KERNELS), ("clock", self.clock, CLOCKS):
            if value not in choices:
                raise InputError(f"must be {', '.join(choices[:-1])} or {choices[-1]}, not {value!r}", place=(name,))
        if (self.kernel, self.clock) == ("host", "virtual"):
            raise InputError("virtual time needs the guest kernel, not the host's", place=("clock",))
        size = len(self.scenarios) * math.prod(map(len, self.set.values())) * _cells_per_scenario(self)
        if size > MAX_CELLS:
            raise InputError(f"the grid has {size:,} cells, more than the limit of {MAX_CELLS:,}; split it")

    def _check_axes(self) -> None:
        if not isinstance(self.set, Mapping):
            raise InputError(f"must map keys to lists of values, not {self.set!r}", place=("set",))
        keys_by_steps: dict[tuple[str, ...], str] = {}
        for key, values in self.set.items():
            _require_list(key, values)
            steps = tuple(split_key(key))
            if keys_by_steps.setdefault(steps, key) != key:
                raise InputError(f"{key} and {keys_by_steps[steps]} are the same value; give one of them")
            if steps == ("options",):
                raise InputError("name one option of one policy, as in options.gma.paths", place=steps)
            if steps[0] == "routing" and self.routing:
                raise InputError(f"{key} cannot be set, since --routing would take its place; set routing too")

    def _move_policy_axes(self) -> None:
        """Make the keys `policy` and `options.POLICY.NAME` the grid's policies and options, so that they are paired."""
        axes = dict(self.set)
        policies = [*self.policies, *map(str, axes.pop("policy", ()))]
        options = {policy: dict(values) for policy, values in self.options.items()}
        for key in list(axes):
            policy, _, name = key.removeprefix("options.").rpartition(".")
            if key.startswith("options.") and policy:
                by_name = options.setdefault(policy, {})
                by_name[name] = [*by_name.get(name, ()), *axes.pop(key)]
        if axes.keys() != self.set.keys():
            for name, value in ("set", axes), ("policies", policies), ("options", options):
                object.__setattr__(self, name, value)


def _cells_per_scenario(grid: Grid) -> int:
    variants = 0
    for policy in grid.policies or grid.options:
        variants += math.prod(len(values) for values in grid.options.get(policy, {}).values())
    return max(variants, 1) * grid.seeds * grid.repeats


def _require_list(name: str, values: object) -> None:
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise InputError(f"{name}: must be a list of one or more, not {values!r}")


def _require_at_least(name: str, value: int, minimum: int) -> None:
    if value < minimum:
        raise InputError(f"{name}: must be at least {minimum}, not {value}")


class Point(NamedTuple):
    """What the cells of one mean have in common."""

    scenario: str
    policy: str
    options: str  # the grid's own, as `name=value name=value`
    values: Values = ()


class Cell(NamedTuple):
    """One run."""

    point: Point
    seed: int
    repeat: int  # from 1
    key: str  # a digest of everything that decides the result, so cells with one key share a run
    job: Job
    scenario_digest: str = ""  # of the scenario without its policy and options
    choice: ClockChoice | None = None  # as planned on this machine; None without traffic, or if planning failed
    sample: str = ""  # the files that tell it from the point's other samples


def cells_of(grid: Grid) -> list[Cell]:
    """Return a grid's cells, checked and in order, with their common clock, scale and source."""
    seeds = range(grid.settings.seed, grid.settings.seed + grid.seeds)
    most_variants = MAX_CELLS // _cells_per_scenario(grid)
    variants = list(islice(variants_of(grid.scenarios, grid.set, pool=grid.pool), most_variants + 1))
    if len(variants) > most_variants:
        raise InputError(f"with all its files, the grid has more cells than the limit of {MAX_CELLS:,}; split it")
    loaded = load_variants(variants, seeds)
    swept = list(grid.policies) or [by_seed[seeds[0]].policy for by_seed in loaded]
    for policy in grid.options:
        if policy not in swept:
            raise InputError(f"options.{policy}: that policy is not being swept; {suggest(policy, swept)}")

    by_scenario: dict[str, list[Cell]] = defaultdict(list)
    for variant, by_seed in zip(variants, loaded, strict=True):
        by_scenario[variant.name] += _scenario_cells(grid, variant, by_seed)
    if not grid.traffic:
        return [cell for cells in by_scenario.values() for cell in cells]
    return _plan_alike(list(by_scenario.values()), grid)


def with_settings(cells: Iterable[Cell], **changes: Any) -> list[Cell]:
    """Change some settings of cells that have traffic, and so their keys."""
    changed = []
    for cell in cells:
        assert cell.job.settings is not None
        job = replace(cell.job, settings=replace(cell.job.settings, **changes))
        changed.append(_with_key(cell._replace(job=job)))
    return changed


def _scenario_cells(grid: Grid, variant: Variant, by_seed: Mapping[int, Scenario]) -> Iterator[Cell]:
    """Yield the cells of one scenario. Of a point whose cells would all be the same, there is only one."""
    if grid.routing:
        routing = grid.routing
        by_seed = _map_scenarios(lambda scenario: replace(scenario, routing=routing), by_seed)
    duration = None if grid.traffic else grid.settings.duration
    digests = _map_scenarios(lambda scenario: _scenario_digest(scenario, duration, traffic=grid.traffic), by_seed)
    read_file = cache(lambda file: Path(file).read_bytes())
    repeats = range(1, grid.repeats + 1) if grid.traffic else [1]
    for policy in dict.fromkeys(grid.policies or [by_seed[grid.settings.seed].policy]):
        for label, options in _option_combinations(grid.options.get(policy, {})).items():
            point = Point(variant.name, policy, label, variant.values)
            cells = []
            for seed, scenario in by_seed.items():
                to_run = _under_policy(scenario, policy, options, seed)
                files = {file: read_file(file) for file in map(policy_file, policies_of(to_run)) if file}
                settings = replace(grid.settings, seed=seed) if grid.traffic else None
                job = Job(to_run, settings, files, grid.kernel, duration=duration)
                for repeat in repeats:
                    cell = Cell(point, seed, repeat, "", job, scenario_digest=digests[seed], sample=variant.sample)
                    cells.append(_with_key(cell))
            is_varied = len({cell.key for cell in cells}) > 1
            yield from cells if is_varied else cells[:1]


def _map_scenarios(function: Callable[[Scenario], _T], by_seed: Mapping[int, Scenario]) -> dict[int, _T]:
    """Apply a function to each seed's scenario, but only once to a run of equal ones."""
    results: dict[int, _T] = {}
    for scenario, seeds in groupby(by_seed, key=by_seed.__getitem__):
        results |= dict.fromkeys(seeds, function(scenario))
    return results


def _option_combinations(options: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    """Return every combination of some options' values, by its label."""
    combinations = {}
    for values in product(*options.values()):
        chosen = dict(zip(options, values, strict=True))
        label = " ".join(f"{name}={value_text(value)}" for name, value in chosen.items())
        combinations[label] = chosen
    return combinations


def _under_policy(scenario: Scenario, policy: str, chosen: Mapping[str, Any], seed: int) -> Scenario:
    """Return the scenario under a policy and its `chosen` options, with the options of only the policies in use."""
    scenario = replace(scenario, policy=policy)
    all_options = {}
    for name in policies_of(scenario):
        options = dict(scenario.options.get(name, {}))
        if name == policy:
            options.update(chosen)
        options = seeded_options(name, options, seed)
        make_allocator(name, options)  # refuses bad options now
        if options:
            all_options[name] = options
    return for_comparison(replace(scenario, options=all_options))


class _Planned(NamedTuple):
    """What a cell would take alone."""

    choice: ClockChoice
    settings: ResolvedSettings


def _plan_alike(by_scenario: Sequence[Sequence[Cell]], grid: Grid) -> list[Cell]:
    """Give all cells one clock and one traffic source, and those of each scenario one scale.

    Rates from different clocks or sources, or at different scales, could not be compared or averaged.
    """
    alone = [_plan_each(cells, grid.settings, grid.kernel, grid.clock) for cells in by_scenario]
    choices = [plan.choice for plans in alone for plan in plans if plan]
    virtual = next((choice for choice in choices if choice.clock == "virtual"), None)
    clock = "virtual" if virtual or grid.clock == "virtual" else "real"

    planned_cells = []
    sources: set[Source] = set()
    for cells, plans in zip(by_scenario, alone, strict=True):
        scales = [plan.settings.scale for plan in plans if plan and plan.choice.clock == clock]
        scale = min(scales, default=grid.settings.scale or 1.0)
        if any(plan and (plan.choice.clock, plan.settings.scale) != (clock, scale) for plan in plans):
            plans = _plan_each(cells, replace(grid.settings, scale=scale), grid.kernel, clock)
        sources.update(plan.settings.source for plan in plans if plan)
        for cell, plan in zip(cells, plans, strict=True):
            choice = plan.choice if plan else None
            if choice and virtual:
                choice = choice._replace(kernel=virtual.kernel)  # for its reason
            assert cell.job.settings is not None
            job = replace(cell.job, clock=clock, settings=replace(cell.job.settings, scale=scale))
            planned_cells.append(cell._replace(job=job, choice=choice))
    source = common_source(sources) if grid.settings.source == "auto" else grid.settings.source
    return with_settings(planned_cells, source=source)


def _plan_each(cells: Sequence[Cell], settings: Settings, kernel: str, clock: str) -> list[_Planned | None]:
    """Plan each cell, but a run of equal scenarios only once. One that fails is None, and is reported when it runs."""
    plans: list[_Planned | None] = []
    for scenario, equals in groupby(cell.job.scenario for cell in cells):
        planned = None
        with suppress(FairmeterError):
            try:
                choice, plan = choose_clock(scenario, settings, kernel, clock)
            except PrerequisiteError:  # the cells may be meant for a cluster
                choice, plan = choose_for_elsewhere(scenario, settings, "real" if kernel == "host" else clock)
            planned = _Planned(choice, plan.settings)
        plans += [planned for _ in equals]
    return plans


def _with_key(cell: Cell) -> Cell:
    settings = None
    if cell.job.settings:
        settings = asdict(cell.job.settings) | {"clock": cell.job.clock}
        if cell.job.clock == "real":
            settings["control_delay"] = None
        elif settings["control_delay"] is None:
            settings["control_delay"] = DEFAULT_CONTROL_DELAY
    return cell._replace(key=_key(cell, settings, _providers(cell.job)))


def keys_in_0_1(cell: Cell, stated_source: Source) -> list[str]:
    """Return the keys that version 0.1.0 may have stored a cell under. It ran a cell as real time now does.

    Its keys held the source as the grid stated it, left out `forwarding`, and left out `enforce` if that was `meter`.
    It also had `tcp="meter-only"`, for free senders under meters alone. It had no `overdrive`, and
    a cell whose senders are not those of that version has no such key.
    """
    providers = ["fairmeter 0.1.0" if name == provider() else name for name in _providers(cell.job)]
    if cell.job.settings is None:
        return [_key(cell, None, providers)]
    if cell.job.clock != "real" or not _has_senders_of_0_1(cell.job.scenario, cell.job.settings):
        return []
    if cell.job.settings.scale != 1 and _never_scales(cell.job.scenario):  # which that version called valid
        return []
    settings = asdict(cell.job.settings) | {"source": stated_source}
    del settings["forwarding"], settings["control_delay"], settings["overdrive"]
    spellings = [settings]
    if settings["enforce"] == "meter":
        del settings["enforce"]
        if settings["tcp"] == "free":
            spellings.append(settings | {"tcp": "meter-only"})
    return [_key(cell, spelling, providers) for spelling in spellings]


def _never_scales(scenario: Scenario) -> bool:
    """Tell whether a scenario has transfers, or TCP and links with delay or loss."""
    is_impaired = any(link.delay or link.jitter or link.loss for link in scenario.network.links)
    return any(flow.size or (is_impaired and flow.protocol == "tcp") for flow in scenario.flows)


def _has_senders_of_0_1(scenario: Scenario, settings: Settings) -> bool:
    """Tell whether a cell's senders offer what version 0.1.0 had them offer.

    Under a fixed allocation that was `OVERDRIVE_IN_0_1`. Otherwise UDP offered its demand or, if it had none or an
    excessive one, the least capacity on its path.
    """
    demands = {flow.name: {flow.demand} for flow in scenario.flows}
    for event in scenario.events:
        if event.flow and "demand" in event.flow_changes:
            demands[event.flow].add(event.demand)
    udp = {flow.name for flow in scenario.flows if flow.protocol == "udp" and flow.offer is None}
    if not udp and all(demands[flow.name] == {None} for flow in scenario.flows if flow.protocol == "tcp"):
        return True

    policies = set(policies_of(scenario))
    has_fixed_rates = not settings.live and settings.enforce != "lend"
    if policies != {"none"} and settings.overdrive != (OVERDRIVE_IN_0_1 if has_fixed_rates else None):
        return False
    if has_fixed_rates and "none" not in policies:
        return True
    for flow, limits, bottleneck in zip(scenario.flows, offer_limits(scenario), bottlenecks(scenario), strict=True):
        for demand in demands[flow.name]:
            offered = bottleneck if demand is None or demand > _MAX_DEMAND_RATIO_IN_0_1 * bottleneck else demand
            if flow.name in udp and not math.isclose(offered, limits.offer(demand)):
                return False
    return True


def _providers(job: Job) -> list[str]:
    return [provider(), *map(provider, policies_of(job.scenario))]


def _key(cell: Cell, settings: Mapping[str, Any] | None, providers: Sequence[str]) -> str:
    scenario = cell.job.scenario
    code = [*providers, *(content.hex() for content in cell.job.files.values())]
    return _digest([cell.scenario_digest, scenario.policy, scenario.options, settings, cell.repeat, code])[:_KEY_LENGTH]


def _scenario_digest(scenario: Scenario, duration: float | None, *, traffic: bool) -> str:
    """Digest what decides a result, apart from the policy and its options. `duration` is that without traffic."""
    document = without_unused_weights(scenario).to_dict()
    document.update(policy=None, options=None)
    for link in document["topology"]["links"]:
        link.pop("parallel", None)  # it follows from the list of links, and older keys were made without it
    if not traffic and is_played(scenario):
        document["played"] = True  # older cells ignored the timeline, and are no results of this
        if duration:
            document["duration"] = float(duration)
    return _digest(document)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def seeded_options(policy: str, options: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Return a policy's options, with `seed` among them if it has such an option."""
    return {"seed": seed, **options} if "seed" in allocator_class(policy).model_fields else dict(options)
