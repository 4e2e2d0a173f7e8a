"""`fairmeter policies`."""

from __future__ import annotations

import inspect
import json
from typing import Any

import click
from pydantic import PydanticUserError
from pydantic_core import to_jsonable_python
from rich.padding import Padding
from rich.table import Table

from fairmeter._errors import AllocationError, InputError, Subject
from fairmeter._model import Network
from fairmeter._policy import allocator_class
from fairmeter._policy import policies as installed_policies
from fairmeter._scenario import Scenario
from fairmeter.cli._scenario_options import with_policy
from fairmeter.report._terminal import stdout

_BOUNDS = {"minimum": "at least", "exclusiveMinimum": "above", "maximum": "at most", "exclusiveMaximum": "below"}
_TYPES = {"boolean": "true or false", "object": "mapping", "array": "list", "string": "text"}


@click.command()
@click.argument("name", required=False)
@click.option("--check", is_flag=True, help="Test that the policy NAME keeps the rules of an allocator.")
@click.option("-o", "--option", multiple=True, metavar="KEY=VALUE", help="With --check, set an option. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
def policies(name: str | None, check: bool, option: list[str], as_json: bool) -> None:
    """List the policies and their options. With NAME, say what each of that policy's options means.

    NAME is an installed policy, or your own as FILE.py or FILE.py:Class. Set an option with `--option KEY=VALUE`,
    or in a scenario under `options.NAME`. With --check, exits with 1 if a check fails.
    """
    if check:
        if name is None:
            raise InputError("--check needs a policy: an installed one's name, or FILE.py")
        _check(name, option, as_json)
        return
    if option:
        raise InputError("--option goes with --check")
    found = [_describe(name)] if name is not None else list(map(_describe_or_error, installed_policies()))
    if as_json:
        click.echo(json.dumps(found if name is None else found[0], indent=2))
    elif name is None:
        _print_all(found)
    else:
        _print_one(found[0])


def _check(name: str, settings: list[str], as_json: bool) -> None:
    from fairmeter._conformance import run_checks

    options = with_policy(Scenario(Network(()), ()), name, settings).options.get(name, {})
    faults = {}
    for title, fault in run_checks(name, options):
        faults[title] = fault
        if not as_json:
            line = f"FAIL  {title}: {fault}" if fault else f"ok    {title}"
            stdout().print(line, style="red" if fault else None, soft_wrap=True)
    failed = sum(map(bool, faults.values()))
    if as_json:
        click.echo(json.dumps({"name": name, "passed": not failed, "faults": faults}, indent=2))
    if failed:
        raise AllocationError(f"policy {name} fails {failed} of {len(faults)} checks")


def _describe(name: str) -> dict[str, Any]:
    allocator = allocator_class(name)
    try:
        schema = allocator.model_json_schema(by_alias=False)
    except PydanticUserError as error:
        cause = f"cannot describe its options: {error.message.splitlines()[0]}"
        raise InputError(cause, subject=Subject("policy", name)) from error
    options = []
    for key, field in allocator.model_fields.items():
        option_schema = schema.get("properties", {}).get(key, {})
        alternatives = option_schema.get("anyOf", [option_schema])
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        options.append(
            {
                "name": field.alias or key,
                "description": field.description or "",
                "required": field.is_required(),
                "default": to_jsonable_python(default, serialize_unknown=True),
                "values": _describe_values(option_schema, schema.get("$defs", {})),
                "bounds": {bound: part[bound] for part in alternatives for bound in _BOUNDS if bound in part},
            }
        )
    summary = inspect.cleandoc(allocator.__doc__ or "").partition("\n")[0]
    return {"name": name, "summary": summary, "options": options, "error": None}


def _describe_or_error(name: str) -> dict[str, Any]:
    try:
        return _describe(name)
    except Exception as error:  # a third party's code, which must not hide the other policies
        cause = error.cause if isinstance(error, InputError) else str(error)
        return {"name": name, "summary": "", "options": [], "error": cause}


def _describe_values(schema: dict[str, Any], definitions: dict[str, Any]) -> str:
    """Say in words what a JSON schema allows."""
    if "$ref" in schema:
        return _describe_values(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if "anyOf" in schema:
        return " or ".join(_describe_values(part, definitions) for part in schema["anyOf"])
    if "enum" in schema or "const" in schema:
        return " or ".join(map(_literal, schema.get("enum") or [schema["const"]]))
    kind: str = schema.get("type", "anything")
    bounds = " and ".join(f"{words} {schema[bound]}" for bound, words in _BOUNDS.items() if bound in schema)
    return f"{kind}, {bounds}" if bounds else _TYPES.get(kind, kind)


def _literal(value: object) -> str:
    """Write a value as `--option` takes it."""
    return value if isinstance(value, str) else json.dumps(value)


def _setting(option: dict[str, Any]) -> str:
    return f"{option['name']}={'(required)' if option['required'] else _literal(option['default'])}"


def _print_all(found: list[dict[str, Any]]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for policy in found:
        table.add_row(policy["name"], f"unavailable: {policy['error']}" if policy["error"] else policy["summary"])
        if policy["options"]:
            table.add_row("", f"options: {' '.join(map(_setting, policy['options']))}")
    stdout().print(table)
    stdout().print("\n`fairmeter policies NAME` explains a policy's options.")


def _print_one(policy: dict[str, Any]) -> None:
    console = stdout()
    console.print(f"{policy['name']}: {policy['summary']}")
    if not policy["options"]:
        console.print("\nIt has no options.")
    for option in policy["options"]:
        console.print(f"\n{_setting(option)}", style="bold", end="")
        console.print(f"  ({option['values']})", soft_wrap=True)
        if option["description"]:
            console.print(Padding.indent(option["description"], 4))
