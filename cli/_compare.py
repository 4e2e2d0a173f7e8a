"""`fairmeter compare`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._files import check_writable, no_empty_folders, remove_file
from fairmeter._planned import planned_result
from fairmeter._policy import make_allocator, suggest
from fairmeter._result import RESULT_FILE, Result, stem_of
from fairmeter._scenario import Scenario, for_comparison
from fairmeter._solve import refused_fields
from fairmeter.cli._kernel_option import clock_option, kernel_option
from fairmeter.cli._progress import Interrupted, run_with_progress
from fairmeter.cli._report import export_option, publish
from fairmeter.cli._run_options import capture_options, new_folder, output_options, result_size, settings_options
from fairmeter.cli._scenario_options import custom_option, routing_option, with_policy, with_routing
from fairmeter.cli._signals import STOP
from fairmeter.lab import Capture, Experiment, Settings
from fairmeter.lab._settings import Source, common_source
from fairmeter.report._comparison import INDEX_FILE, folder_name, split_label, write_index
from fairmeter.report._terminal import stderr, warn
from fairmeter.report._write import REPORT_FILE
from fairmeter.topos import load_scenario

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
    if no_traffic and (settings != Settings() or capture):
        warn("--no-traffic runs nothing, so the settings of a run have no effect")
    if not no_traffic and any(event.policy for event in scenario.events):
        warn("an event changes the policy, so each run is under the policy that names it only until then")
    experiments: dict[str, Experiment] = {}

    def plan(label: str, run_settings: Settings) -> Experiment:
        experiments[label] = Experiment(variants[label], run_settings, kernel=kernel, clock=clock, capture=capture)
        return experiments[label]

    jobs, failures = _prepare(variants, None if no_traffic else settings, plan)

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

        with STOP.on_interrupt(publish_finished):
            _save_results(_run_jobs(jobs), experiments, folder, paths, index)
    if not no_traffic:
        stderr().print()
    if not publish(folder, formats).sound:
        raise SystemExit(1)


def _run_jobs(jobs: Mapping[str, Callable[[], Result]]) -> Iterator[tuple[str, Result | str]]:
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
    if scenario.routing == "ecmp":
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


def _prepare(
    variants: Mapping[str, Scenario], settings: Settings | None, plan: Callable[[str, Settings], Experiment]
) -> tuple[dict[str, Callable[[], Result]], dict[str, str]]:
    """Plan each policy's run, or compute its allocation if `settings` is None.

    Returns a function that gives each policy's result, and the errors of the policies that cannot run. If bad input
    stops them all, that error is raised.
    """
    jobs: dict[str, Callable[[], Result]] = {}
    errors: dict[str, FairmeterError] = {}
    scales: set[float] = set()
    sources: set[Source] = set()
    for label, scenario in variants.items():
        try:
            if settings:
                experiment = plan(label, _settings_of(label, settings))
                jobs[label] = partial(run_with_progress, scenario, experiment, label)
                scales.add(experiment.scale)
                sources.add(experiment.source)
            else:
                jobs[label] = planned_result(scenario).model_copy
        except PrerequisiteError as error:
            raise PrerequisiteError(f"{error}\nTo compare the allocations alone, add --no-traffic.") from error
        except FairmeterError as error:
            errors[label] = error
    if settings and len(scales) > 1:  # all must run at the scale that fits the most demanding
        return _prepare(variants, replace(settings, scale=min(scales)), plan)
    if settings and len(sources) > 1:  # and be measured with one instrument
        return _prepare(variants, replace(settings, source=common_source(sources)), plan)
    if not jobs and all(isinstance(error, InputError) for error in errors.values()):
        raise next(iter(errors.values()))
    for policy, failure in errors.items():
        warn(f"{policy} failed: {failure}")
    return jobs, {policy: str(failure) for policy, failure in errors.items()}
