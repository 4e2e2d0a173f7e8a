"""Parses what users tell the plugin: the command line, the keys of `--controller fairmeter`, and `KEY=VALUE` words."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Network
from fairmeter._policy import allocator_class, make_allocator, suggest
from fairmeter._scenario import Scenario
from fairmeter._units import parse_number, parse_priority, parse_rate
from fairmeter.lab._settings import Settings
from fairmeter.lab.mn._topologies._find import is_topology_file

# mn runs in real time, which has no control delay.
_SETTING_DEFAULTS = {setting.name: setting.default for setting in fields(Settings) if setting.name != "control_delay"}
_KEYS = {"policy", "flows", "routing", "capacity", *_SETTING_DEFAULTS}
_PLUGIN_OPTIONS = {
    "--flow",
    "--app",
    "--app-log",
    "--dashboard-port",
    "-o",
    "--option",
    *(f"--{key.replace('_', '-')}" for key in _KEYS),
}
_PLUGIN_FLAGS = {f"--{name}" for name, default in _SETTING_DEFAULTS.items() if isinstance(default, bool)}
_MN_FLAGS = ("-c", "-x", "-h", "--clean", "--xterms", "--mac", "--arp", "--pin", "--nolistenport")
# Debian's mn has these two options and PyPI's does not, so the plugin implements them.
_WAIT = ("-w", "--w", "--wa", "--wai", "--wait")
_TIMED_WAIT = re.compile(r"-t(.*)|--tw(?:a|ai|ait)?(?:=(.*))?")
_DATA_SUFFIXES = (".mn", ".json", ".yaml", ".yml")
_SCRIPT_HEAD_BYTES = 4096
_MAX_PORT = 65535


@dataclass
class CommandLine:
    """The arguments of `fairmeter mn`, split between the plugin, `mn` and a script."""

    keys: dict[str, object] = field(default_factory=dict)  # as for `--controller fairmeter`
    flows: list[str] = field(default_factory=list)  # each as for `flow add`
    app: str | None = None
    app_log: str | None = None
    dashboard_port: int | None = None  # of the live page, if there is to be one; 0 for any free one
    script: list[str] = field(default_factory=list)  # a script and its arguments; if empty, `mn` runs
    mn_arguments: list[str] = field(default_factory=list)
    mn_options: list[tuple[str, str]] = field(default_factory=list)  # the options among them, with their values
    controllers: list[str] = field(default_factory=list)  # the values of `--controller`
    wait: bool = False  # for the switches to connect
    wait_timeout: int | None = None  # seconds

    def mn_values(self, option: str) -> list[str]:
        """Return the values given for one of `mn`'s options, such as `--link`."""
        return [value for given, value in self.mn_options if _abbreviates(given, option)]

    def all_keys(self) -> dict[str, object]:
        """Return the keys of `--controller fairmeter`, overridden by those given as options."""
        keys: dict[str, object] = {}
        for controller in filter(names_fairmeter, self.controllers):
            _, positional, named = split_call(controller)
            if not self.script:
                named.pop("port", None)  # `mn` gives it to the controller
            keys |= controller_keys(positional, named)
        return keys | self.keys


def parse_command_line(arguments: Sequence[str]) -> CommandLine:
    """Split the arguments of `fairmeter mn`. Whatever follows a script belongs to the script."""
    parsed = CommandLine()
    remaining = list(arguments)
    while remaining:
        word = remaining.pop(0)
        if word.startswith("-"):
            _parse_option(parsed, word, remaining)
        elif _is_script(word):
            parsed.script = [word, *remaining]
            _refuse_mn_options(parsed)
            break
        else:
            _add_mn_option(parsed, "--topo", word)
    return parsed


def _parse_option(parsed: CommandLine, word: str, remaining: list[str]) -> None:
    """Record one option, and take its value from `remaining` unless the word holds it."""
    option, equals, value = word.partition("=")
    value_follows = bool(remaining) and not remaining[0].startswith("--")
    if word in _WAIT:
        parsed.wait = True
    elif timed := _TIMED_WAIT.fullmatch(word):
        seconds = timed[1] or timed[2] or ""
        if remaining and not seconds:
            seconds = remaining.pop(0)
        if not seconds.isdecimal():
            raise InputError(f"--twait: expected a whole number of seconds, not {seconds!r}")
        parsed.wait = True
        parsed.wait_timeout = int(seconds)
    elif word == "--dashboard":
        parsed.dashboard_port = parsed.dashboard_port or 0
    elif word in _PLUGIN_FLAGS:
        parsed.keys[word.removeprefix("--")] = True
    elif word in _MN_FLAGS or not (equals or value_follows):
        if word in _PLUGIN_OPTIONS:
            raise InputError(f"{word} needs a value")
        parsed.mn_arguments.append(word)
    elif option in _PLUGIN_OPTIONS:
        _add_plugin_option(parsed, option, value if equals else remaining.pop(0))
    elif word.startswith("--") or len(word) == len("-v"):
        _add_mn_option(parsed, option, value if equals else remaining.pop(0))
    else:  # such as -vdebug
        parsed.mn_arguments.append(word)


def _is_script(word: str) -> bool:
    path = Path(word)
    if not os.path.isfile(word):
        if path.suffix == ".py":
            raise InputError("no such script; mn's own arguments start with --", file=word)
        return False
    if path.suffix == ".py":
        return not is_topology_file(path)
    with path.open("rb") as file:
        head = file.read(_SCRIPT_HEAD_BYTES)
    return head.startswith(b"#!") or b"import " in head


def _add_plugin_option(parsed: CommandLine, option: str, value: str) -> None:
    match option:
        case "--flow":
            parsed.flows.append(value)
        case "--app":
            parsed.app = value
        case "--app-log":
            parsed.app_log = value
        case "--dashboard-port":
            if not (re.fullmatch("[0-9]{1,5}", value) and int(value) <= _MAX_PORT):
                raise InputError(f"--dashboard-port: expected a number up to {_MAX_PORT}, not {value!r}")
            parsed.dashboard_port = int(value)
        case "-o" | "--option":
            key, equals, text = value.partition("=")
            if not (key and equals):
                raise InputError(f"--option: expected KEY=VALUE, not {value!r}")
            parsed.keys[key] = text
        case _:
            parsed.keys[option.removeprefix("--").replace("-", "_")] = value


def _add_mn_option(parsed: CommandLine, option: str, value: str) -> None:
    if _abbreviates(option, "--controller"):
        parsed.controllers.append(value)
        return
    pairs = [(option, value)]
    if _abbreviates(option, "--custom"):
        files = [value] if os.path.isfile(value) else value.split(",")
        # mn would run a data file as Python, to no effect.
        pairs = [("--topo" if file.lower().endswith(_DATA_SUFFIXES) else "--custom", file) for file in files]
    for pair in pairs:
        parsed.mn_options.append(pair)
        parsed.mn_arguments.extend(pair)


def _abbreviates(given: str, option: str) -> bool:
    """Return whether `mn` would take `given` for a long option. It accepts any unambiguous prefix."""
    return len(given) > len("--c") and option.startswith(given)


def _refuse_mn_options(parsed: CommandLine) -> None:
    options = [word for word in parsed.mn_arguments if word.startswith("-")]
    options += [f"--controller {name}" for name in parsed.controllers if not names_fairmeter(name)]
    if options:
        raise InputError(
            f"{options[0]} is for mn, and {parsed.script[0]} builds its own network; "
            "`fairmeter mn --help` lists what may go before a script"
        )


def names_fairmeter(value: str) -> bool:
    """Return whether the value of `--controller` or `--test` chooses fairmeter's."""
    return value.partition(",")[0] == "fairmeter"


def split_call(value: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Split `NAME,VALUE,KEY=VALUE` as `mn` does, into the name, the positional values and the named ones."""
    from mininet.util import splitArgs  # not at the top, so that a missing Mininet is reported as a prerequisite

    name, positional, named = splitArgs(value)
    return name, positional, named


@dataclass(frozen=True)
class EnforcerConfig:
    """What to enforce on a network, from its topology and the user's keys."""

    scenario: Scenario  # has the policy and its options, and the topology's flows unless the `flows` key was given
    flow_source: str | None
    capacity: float | None  # Mbit/s, for links without `bw`
    settings: Settings
    forwarding_given: bool


def controller_keys(positional: Sequence[object], named: Mapping[str, object]) -> dict[str, object]:
    """Return the values of `--controller fairmeter,...` by key. A positional one is the policy."""
    if not positional:
        return dict(named)
    if len(positional) > 1 or "policy" in named:
        raise InputError("--controller fairmeter: only the policy may go without a name")
    return {"policy": positional[0], **named}


def parse_keys(keys: Mapping[str, object], topo: Any = None) -> EnforcerConfig:
    """Check the keys, and apply them to the scenario that `topo` has, if any. Unknown keys are the policy's options."""
    scenario = getattr(topo, "fairmeter_scenario", None) or Scenario(Network(()), ())
    remaining = dict(keys)
    policy = str(remaining.pop("policy", scenario.policy))
    policy_fields = allocator_class(policy).model_fields
    capacity = _parse_capacity(remaining.pop("capacity", None))

    flows = remaining.pop("flows", None)
    if flows is not None:
        scenario = replace(scenario, flows=())
    if "routing" in remaining and "routing" not in policy_fields:
        # mn has cut `--controller fairmeter,routing=ksp,k=4` at every comma.
        parts = [f"{key}={remaining.pop(key)}" for key in ("k", "by") if key in remaining and key not in policy_fields]
        scenario = replace(scenario, routing=",".join([str(remaining.pop("routing")), *parts]))

    values = {key: parse_option_value(value) for key, value in remaining.items()}
    setting_names = [key for key in values if key in _SETTING_DEFAULTS and key not in policy_fields]
    settings = parse_settings({name: values.pop(name) for name in setting_names})
    options = dict(scenario.options)
    if values:
        options[policy] = {**options.get(policy, {}), **values}
    make_allocator(policy, options.get(policy))  # refuses a bad option
    return EnforcerConfig(
        scenario=replace(scenario, policy=policy, options=options, name="mininet"),
        flow_source=None if flows in (None, "none") else str(flows),
        capacity=capacity,
        settings=settings,
        forwarding_given="forwarding" in keys,
    )


def parse_option_value(value: object) -> Any:
    """Read a value as `--option` does: as JSON, or else as text."""
    try:
        return json.loads(str(value))
    except ValueError:
        return value


def _parse_capacity(value: object) -> float | None:
    if value is None:
        return None
    try:
        capacity = parse_rate(value)
    except InputError as error:
        raise InputError(error, place=("capacity",)) from None
    if not capacity:
        raise InputError("must be above zero", place=("capacity",))
    return capacity


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Check the types of some settings' values, and return the settings."""
    for name, value in values.items():
        default = _SETTING_DEFAULTS[name]
        if isinstance(default, bool):
            if value not in (True, False):
                raise InputError(f"must be true or false, not {value!r}", place=(name,))
        elif isinstance(default, str):
            if not isinstance(value, str):
                raise InputError(f"expected a word, not {value!r}", place=(name,))
        elif not isinstance(value, int | float):
            raise InputError(f"expected a number, not {value!r}", place=(name,))
    return Settings(**values)


def _parse_port(text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"expected a number, not {text!r}")
    return int(text)


ValueParsers = Mapping[str, Callable[[str], Any]]

FLOW_KEYS: ValueParsers = {
    "name": str,
    "demand": parse_rate,
    "weight": parse_number,
    "minimum": parse_rate,
    "priority": parse_priority,
    "group": str,
    "path": lambda text: tuple(text.split(",")),
    "offer": parse_rate,
    "protocol": str.lower,
    "port": _parse_port,
}
GROUP_KEYS: ValueParsers = {
    "weight": parse_number,
    "limit": lambda text: None if text.lower() == "none" else parse_rate(text),
}


def split_words(line: str, keys: Collection[str] | None = ()) -> tuple[list[str], dict[str, str]]:
    """Split a line into its plain words and its `KEY=VALUE` words. `keys` are those allowed; None allows any."""
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(str(error).lower()) from None
    plain = []
    named: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            plain.append(word)
        elif keys is not None and key not in keys:
            raise InputError(f"unknown parameter {key!r}; {suggest(key, keys)}")
        elif key in named or not value:
            raise InputError(f"{key} must have one value")
        else:
            named[key] = value
    return plain, named


def parse_values(named: Mapping[str, str], parsers: ValueParsers) -> dict[str, Any]:
    """Parse the values of `KEY=VALUE` words, each with the parser of its key."""
    values = {}
    for key, text in named.items():
        try:
            values[key] = parsers[key](text)
        except InputError as error:
            raise InputError(error, place=(key,)) from None
    return values
