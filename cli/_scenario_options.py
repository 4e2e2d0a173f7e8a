"""The arguments and options that choose a scenario and its policy."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import replace
from functools import wraps
from typing import Any

import click

from fairmeter._errors import InputError
from fairmeter._policy import make_allocator
from fairmeter._routing_rule import normalize_routing
from fairmeter._scenario import Scenario
from fairmeter.lab.mn._topologies._find import custom_files
from fairmeter.report._terminal import warn
from fairmeter.topos import load_scenario


def shows_bold() -> bool:
    """Return whether standard output takes ANSI escape codes."""
    is_terminal = sys.stdout.isatty() or bool(os.environ.get("FORCE_COLOR"))
    return is_terminal and os.environ.get("TERM") not in ("dumb", "unknown")


def custom_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--custom`, whose files the scenarios that `command` loads may use."""

    def allow(context: click.Context, _: click.Parameter, files: tuple[str, ...]) -> None:
        context.with_resource(custom_files(files))

    # So that mn's `--custom FILE --topo NAME` can be typed here too: NAME is then the SCENARIO.
    click.option("--topo", is_flag=True, hidden=True, expose_value=False)(command)
    return click.option(
        "--custom",
        multiple=True,
        metavar="FILE.py",
        expose_value=False,
        callback=allow,
        help="Run this file, so that its Mininet topologies can be named. Repeatable.",
    )(command)


def _check_routing(_context: click.Context, _parameter: click.Parameter, text: str | None) -> str | None:
    try:
        return None if text is None else normalize_routing(text)
    except InputError as error:
        raise click.BadParameter(str(error)) from None


routing_option = click.option(
    "--routing",
    callback=_check_routing,
    metavar="RULE",
    help="In place of the scenario's: shortest, ecmp or ksp,k=4, each perhaps with ,by=delay or ,by=weight.",
)


def with_routing(scenario: Scenario, routing: str | None) -> Scenario:
    """Apply `--routing`, if it was given."""
    return replace(scenario, routing=routing) if routing else scenario


def scenario_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add SCENARIO, `--custom`, `--policy`, `--routing` and `--option`, and call `command` with the `scenario`."""

    @wraps(command)
    def with_scenario(*args: Any, scenario: str, policy: str | None, option: list[str], **rest: Any) -> Any:
        loaded = with_policy(with_routing(load_scenario(scenario), rest.pop("routing")), policy, option)
        for text in loaded.warnings:
            warn(text)
        return command(*args, scenario=loaded, **rest)

    decorators: list[Callable[[Callable[..., Any]], Callable[..., Any]]] = [
        click.option(
            "-o", "--option", multiple=True, metavar="KEY=VALUE", help="Set an option of the policy. Repeatable."
        ),
        click.option("--policy", metavar="NAME", help="The policy, in place of the scenario's own."),
        routing_option,
        custom_option,
        click.argument("scenario"),
    ]
    decorated: Callable[..., Any] = with_scenario
    for decorator in decorators:
        decorated = decorator(decorated)
    return decorated


def with_policy(scenario: Scenario, policy: str | None, settings: Iterable[str]) -> Scenario:
    """Apply `--policy` and the `KEY=VALUE` options of a command line, and check them."""
    policy = scenario.policy if policy is None else policy
    options = deepcopy(dict(scenario.options.get(policy, {})))
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (key and equals):
            raise InputError(f"--option: expected KEY=VALUE, not {setting!r}")
        try:
            options[key] = json.loads(text)
        except ValueError:
            options[key] = text
    make_allocator(policy, options)
    chosen = {policy: options} if options else {}
    return replace(scenario, policy=policy, options={**scenario.options, **chosen})
