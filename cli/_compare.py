"""`fairmeter compare`."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import click

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._files import check_writable, no_empty_folders, remove_file
from fairmeter._planned import planned_result
from fairmeter._policy import make_allocator, suggest
from fairmeter._result import RESULT_FILE, Result, stem_of
from fairmeter._scenario import Scenario, for_comparison
from fairmeter._solve import refused_fields
from fairmeter.cli._kernel_option import clock_option, kernel_option
from fairmeter.cli._parallel_progress import run_side_by_side
from fairmeter.cli._progress import Interrupted, run_with_progress
from fairmeter.cli._report import export_option, publish
from fairmeter.cli._run_options import capture_options, new_folder, output_options, result_size, settings_options
from fairmeter.cli._scenario_options import custom_option, routing_option, with_policy, with_routing
from fairmeter.cli._signals import STOP
from fairmeter.lab import Capture, Experiment, Settings
from fairmeter.lab._clock_choice import require_short_enough
from fairmeter.lab._parallel import parallel_limit, total_wall_seconds
from fairmeter.lab._settings import common_source
from fairmeter.report._comparison import INDEX_FILE, folder_name, split_label, write_index
from fairmeter.report._terminal import stderr, warn
from fairmeter.report._write import REPORT_FILE
from fairmeter.topos import load_scenario

_T = TypeVar("_T")

# One from each paper, and one without meters.
DEFAULT_POLICIES = ("maxmin", "maxmin-multipath", "gma", "reroute", "tokens", "none")
_WITHOUT_ECMP = ("gma", "none")
_REPORT_BYTES_PER_POLICY = 50_000  # roughly
_UNFINISHED = "the comparison ended before this policy had run"


@click.command()
@click.argument("scenario_name", metavar="SCENARIO")
@click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="NAME",
    help=f"A policy; NAME+lend has its own --enforce. Repeatable.  [default: {', '.join(DEFAULT_POLICIES)}]",
)
@click.option("-o", "--option", "options", multiple=True, metavar="POLICY.KEY=VALUE", help="Set an option. Repeatable.")
@click.option("--no-traffic", is_flag=True, help="Compare the allocations only. Needs no privileges.")
@routing_option
@custom_option
@settings_options
@kernel_option
@clock_option
@capture_options
@output_options
@export_option
def compare(
    scenario_name: str,
    policies: Sequence[str],
    options: Sequence[str],
    routing: str | None,
    no_traffic: bool,
    settings: Settings,
    kernel: str,
    clock: str,
    capture: Capture | None,
    out: Path | None,
    force: bool,
    formats: list[str],
) -> None:
    """Run one scenario under several policies, and write a report.

    Writes DIR/POLICY/result.json and DIR/report.html. A policy that fails does not stop the others.
    Exits with 1 if one failed or a run is not valid.
    """
    scenario = with_routing(load_scenario(scenario_name), routing)
    labels = list(dict.fromkeys(policies or _default_policies(scenario)))
    variants = _scenario_for_each(labels, scenario, options)
    for text in scenario.warnings:
        warn(text)
    if no_traffic and (replace(settings, duration=None) != Settings() or capture):
        warn("--no-traffic runs nothing, so the settings of a run have no effect, apart from --duration")
    if not no_traffic and any(event.policy for event in scenario.events):
        warn("an event changes the policy, so each run is under the policy that names it only until then")

    def plan(label: str, run_settings: Settings, run_clock: str) -> Experiment:
        own_settings = _settings_of(label, run_settings)
        return Experiment(variants[label], own_settings, kernel=kernel, clock=run_clock, capture=capture)

    experiments: dict[str, Experiment] = {}
    jobs: dict[str, Callable[[], Result]]
    if no_traffic:
        results, errors = _for_each(labels, lambda label: planned_result(variants[label], settings.duration))
        jobs = {label: result.model_copy for label, result in results.items()}
    else:
        experiments, errors = _plan_alike(labels, settings, clock, plan)
        jobs = {label: partial(run_with_progress, variants[label], run, label) for label, run in experiments.items()}
    failures = {label: str(error) for label, error in errors.items()}
    for label, failure in failures.items():
        warn(f"{label} failed: {failure}")
    is_parallel = len(experiments) > 1 and all(run.clock == "virtual" for run in experiments.values())

    folder = out or new_folder(stem_of(scenario.name), "compare")
    paths = {label: folder / folder_name(label) / RESULT_FILE for label in variants}
    with no_empty_folders(*(path.parent for path in paths.values())):
        duration = 0 if no_traffic else settings.duration or 10
        size = _REPORT_BYTES_PER_POLICY + result_size(scenario, settings, duration)
        check_writable(folder / REPORT_FILE, overwrite=force, size=len(jobs) * size)
        for path in (folder / INDEX_FILE, *paths.values()):
            check_writable(path, overwrite=force)
        index: dict[str, str | None] = {policy: failures.get(policy, _UNFINISHED) for policy in paths}

        import_module("fairmeter.report._page")  # which is slow to load, and a stop should be quick

        def publish_finished() -> None:
            if None in index.values():  # some policy has a result
                publish(folder, [])

        outcomes = run_side_by_side(scenario, experiments) if is_parallel else _run_jobs(jobs)
        with STOP.on_interrupt(publish_finished), closing(outcomes):
            _save_results(outcomes, experiments, folder, paths, index)
    if not no_traffic:
        stderr().print()
    if not publish(folder, formats).sound:
        raise SystemExit(1)


def _run_jobs(jobs: Mapping[str, Callable[[], Result]]) -> Generator[tuple[str, Result | str], None, None]:
    """Yield each policy's result, or why it has none. After Ctrl-C, the last is a partial result."""
    for policy, job in jobs.items():
        try:
            yield policy, job()
        except Interrupted as interruption:
            yield policy, interruption.result
            raise
        except FairmeterError as error:
            warn(f"{policy} failed: {error}")
            yield policy, str(error)


def _save_results(
    outcomes: Iterator[tuple[str, Result | str]],
    experiments: Mapping[str, Experiment],
    folder: Path,
    paths: Mapping[str, Path],
    index: dict[str, str | None],
) -> None:
    """Save outcomes as they come, and keep the index up to date. What the folder held stays until the first."""
    first = list(islice(outcomes, 1))
    for path in (folder / REPORT_FILE, *paths.values()):
        remove_file(path)  # an old result must not stand in for a policy that now fails
    write_index(folder, index)
    for policy, outcome in chain(first, outcomes):
        if isinstance(outcome, Result):
            outcome.save(paths[policy].parent)
            if policy in experiments:
                experiments[policy].save_captures(paths[policy].parent)
        index[policy] = outcome if isinstance(outcome, str) else None
        write_index(folder, index)


def _default_policies(scenario: Scenario) -> Sequence[str]:
    """Return the default policies, without those that would refuse the scenario."""
    policies = list(DEFAULT_POLICIES)
    if scenario.routing_rule.ecmp:
        warn(f"{' and '.join(_WITHOUT_ECMP)} are left out, since they cannot honour `routing: ecmp`")
        policies = [policy for policy in policies if policy not in _WITHOUT_ECMP]
    changed = {field for event in scenario.events for field, value in event.flow_changes.items() if value}
    fields = scenario.problem().uses | (changed - {"demand"})
    for policy in tuple(policies):
        refused = refused_fields(make_allocator(policy), fields)
        if refused:
            warn(f"{policy} is left out, since it cannot honour `{refused[0]}`")
            policies.remove(policy)
    return policies


def _scenario_for_each(labels: Sequence[str], scenario: Scenario, options: Sequence[str]) -> dict[str, Scenario]:
    """Return the scenario under each label's policy. Each holds all policies' options, so it can repeat the others."""
    policies = [split_label(label)[0] for label in labels]
    given: dict[str, list[str]] = {policy: [] for policy in policies}
    for option in options:
        key, equals, value = option.partition("=")
        policy, _, name = key.rpartition(".")
        if not (policy and name and equals):
            raise InputError(f"--option: expected POLICY.KEY=VALUE, not {option!r}")
        if policy not in given:
            raise InputError(f"--option: {policy} is not being compared; {suggest(policy, policies)}")
        given[policy].append(f"{name}={value}")
    for policy, policy_options in given.items():
        scenario = with_policy(scenario, policy, policy_options)
    return {
        label: for_comparison(replace(scenario, policy=policy)) for label, policy in zip(labels, policies, strict=True)
    }


def _settings_of(label: str, settings: Settings) -> Settings:
    """Apply the enforcement mode of a label such as `gma+lend`."""
    mode: Any = split_label(label)[1]
    return replace(settings, enforce=mode) if mode else settings


def _for_each(labels: Sequence[str], prepare: Callable[[str], _T]) -> tuple[dict[str, _T], dict[str, FairmeterError]]:
    """Return what `prepare` gives for each label, and the errors of the others. Bad input that stops all is raised."""
    prepared: dict[str, _T] = {}
    errors: dict[str, FairmeterError] = {}
    for label in labels:
        try:
            prepared[label] = prepare(label)
        except PrerequisiteError as error:
            raise PrerequisiteError(f"{error}\nTo compare the allocations alone, add --no-traffic.") from error
        except FairmeterError as error:
            errors[label] = error
    if not prepared and all(isinstance(error, InputError) for error in errors.values()):
        raise next(iter(errors.values()))
    return prepared, errors


def _plan_alike(
    labels: Sequence[str], settings: Settings, clock: str, plan: Callable[[str, Settings, str], Experiment]
) -> tuple[dict[str, Experiment], dict[str, FairmeterError]]:
    """Plan each label's run, all with the clock, the scale and the traffic source that the most demanding needs.

    Returns the runs, and the errors of the labels that cannot run.
    """

    def plan_all(shared_settings: Settings, shared_clock: str) -> dict[str, Experiment]:
        planned, new_errors = _for_each(labels, lambda label: plan(label, shared_settings, shared_clock))
        errors.update(new_errors)
        return {label: run for label, run in planned.items() if label not in errors}

    errors: dict[str, FairmeterError] = {}
    runs = plan_all(settings, clock)
    if not runs:
        return runs, errors
    virtual = [run for run in runs.values() if run.clock == "virtual"]
    deciding = virtual or list(runs.values())
    shared_clock, reason = deciding[0].clock, deciding[0].kernel_choice
    scale = min(run.scale for run in deciding)
    if any((run.clock, run.scale) != (shared_clock, scale) for run in runs.values()):
        settings = replace(settings, scale=scale)
        runs = plan_all(settings, shared_clock)
    sources = {run.source for run in runs.values()}
    if len(sources) > 1:
        runs = plan_all(replace(settings, scale=scale, source=common_source(sources)), shared_clock)
    if virtual and clock == "auto":
        wall_seconds = total_wall_seconds([run.wall_seconds_left() for run in runs.values()], parallel_limit())
        require_short_enough(wall_seconds, "this comparison", reason)
    for run in runs.values():
        run.kernel_choice = reason
    return runs, errors
