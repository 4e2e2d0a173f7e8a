"""What the user has chosen for a network, by the keys of `--controller fairmeter` or by options."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Network, parse_rate
from fairmeter._policies import allocator_class, make_allocator
from fairmeter._problems import is_ecmp
from fairmeter._scenarios import Scenario
from fairmeter.lab import Settings


@dataclass(frozen=True)
class Choices:
    """`scenario` has the policy, its options and the topology's own flows, unless `flows` names a source of others."""

    scenario: Scenario
    flows: str | None
    capacity: float | None
    settings: Settings
    states_forwarding: bool


def option_value(given: object) -> Any:
    """An option as `--option` reads it: JSON, or else text."""
    try:
        return json.loads(str(given))
    except ValueError:
        return given


def named_keys(plain: tuple[object, ...], named: Mapping[str, object]) -> dict[str, object]:
    """The values after `--controller fairmeter`, each under its name."""
    if len(plain) > ("policy" not in named):
        raise InputError("--controller fairmeter: only the policy may go without a name")
    return dict(zip(["policy"], plain, strict=False)) | dict(named)


def read_choices(keys: Mapping[str, object], topo: Any = None) -> Choices:
    """Check the keys. One that is not ours or a setting is an option of the policy."""
    scenario = getattr(topo, "fairmeter_scenario", None) or Scenario(Network(()), ())
    given = dict(keys)
    policy = str(given.pop("policy", scenario.policy))
    flows, capacity = given.pop("flows", None), _capacity(given.pop("capacity", None))
    own = set(allocator_class(policy).model_fields)
    if "routing" in given and "routing" not in own:
        scenario = replace(scenario, routing=str(given.pop("routing")))
        is_ecmp(scenario.routing)  # refuses any other name
    values = {key: option_value(value) for key, value in given.items()}
    names = {each.name for each in fields(Settings)} - own
    settings = _settings({key: values.pop(key) for key in given if key in names})
    options = dict(scenario.options)
    if values:
        options[policy] = {**options.get(policy, {}), **values}
    make_allocator(policy, options.get(policy))
    own_flows = scenario.flows if flows is None else ()
    scenario = replace(scenario, flows=own_flows, policy=policy, options=options, name="mininet")
    return Choices(scenario, None if flows in (None, "none") else str(flows), capacity, settings, "forwarding" in keys)


def _capacity(given: object) -> float | None:
    try:
        if given is not None and not parse_rate(given):
            raise InputError("must be above zero")
        return None if given is None else parse_rate(given)
    except InputError as error:
        raise InputError(f"capacity: {error}") from None


def _settings(given: Mapping[str, Any]) -> Settings:
    if given.get("live", False) not in (True, False):
        raise InputError(f"live: must be true or false, not {given['live']!r}")
    defaults = {each.name: each.default for each in fields(Settings)}
    for key, value in given.items():
        is_word = isinstance(defaults[key], str)
        if not isinstance(value, str if is_word else int | float):
            raise InputError(f"{key}: expected {'a word' if is_word else 'a number'}, not {value!r}")
    return Settings(**given)
