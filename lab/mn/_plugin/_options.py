"""Splits the arguments of `fairmeter mn` into ours, and those of `mn` or of a script."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.lab import Settings
from fairmeter.lab.mn._topologies import is_topology_file

_KEYS = {"policy", "flows", "routing", "capacity", *(each.name for each in fields(Settings))}
_OURS = {"--flow", "--app", "--app-log", "-o", "--option", *(f"--{key.replace('_', '-')}" for key in _KEYS)}
_SWITCHES = {f"--{each.name}" for each in fields(Settings) if isinstance(each.default, bool)}
_TIMED_WAIT = re.compile(r"-t(.*)|--tw(?:a|ai|ait)?(?:=(.*))?")
_MN_SWITCHES = ("-c", "-x", "-h", "--clean", "--xterms", "--mac", "--arp", "--pin", "--nolistenport")


@dataclass
class Request:
    """`keys` are as for `--controller fairmeter`, and each of `flows` as for `flow add`.

    `script` is a script and its arguments. Without one, `for_mn` goes to `mn`, which loads the `custom` files.
    """

    keys: dict[str, object] = field(default_factory=dict)
    flows: list[str] = field(default_factory=list)
    app: str | None = None
    app_log: str | None = None
    script: list[str] = field(default_factory=list)
    for_mn: list[str] = field(default_factory=list)
    custom: list[str] = field(default_factory=list)
    controllers: list[str] = field(default_factory=list)
    names_topo: bool = False
    waits: bool = False
    patience: int | None = None  # seconds of that wait


def parse(arguments: Sequence[str]) -> Request:
    """Read the arguments. Whatever follows a script is the script's."""
    request, words = Request(), list(arguments)
    while words:
        word = words.pop(0)
        option, equals, value = word.partition("=")
        if not word.startswith("-"):
            if _is_script(word):
                request.script = [word, *words]
                _check_before_script(request)
                break
            _take_mns(request, "--topo", word)
        elif word in ("-w", "--w", "--wa", "--wai", "--wait"):  # PyPI's mn lacks this option and the next
            request.waits = True
        elif timed := _TIMED_WAIT.fullmatch(word):
            seconds = timed[1] or timed[2] or (words.pop(0) if words else "")
            if not seconds.isdecimal():
                raise InputError(f"--twait: expected a whole number of seconds, not {seconds!r}")
            request.waits, request.patience = True, int(seconds)
        elif word in _SWITCHES:
            request.keys[word[2:]] = True
        elif word in _MN_SWITCHES or not (equals or (words and not words[0].startswith("--"))):
            if word in _OURS:
                raise InputError(f"{word} needs a value")
            request.for_mn.append(word)
        elif option in _OURS:
            _take_ours(request, option, value if equals else words.pop(0))
        elif word.startswith("--") or len(word) == 2:
            _take_mns(request, option, value if equals else words.pop(0))
        else:  # such as -vdebug
            request.for_mn.append(word)
    return request


def _is_script(word: str) -> bool:
    path = Path(word)
    if not os.path.isfile(word):
        if path.suffix == ".py":
            raise InputError(f"{word}: no such script; mn's own arguments start with --")
        return False
    if path.suffix == ".py":
        return not is_topology_file(path)
    with path.open("rb") as file:
        start = file.read(4096)
    return start.startswith(b"#!") or b"import " in start


def _take_ours(request: Request, option: str, value: str) -> None:
    match option:
        case "--flow":
            request.flows.append(value)
        case "--app":
            request.app = value
        case "--app-log":
            request.app_log = value
        case "-o" | "--option":
            key, equals, text = value.partition("=")
            if not (key and equals):
                raise InputError(f"--option: expected KEY=VALUE, not {value!r}")
            request.keys[key] = text
        case _:
            request.keys[option[2:].replace("-", "_")] = value


def _take_mns(request: Request, option: str, value: str) -> None:
    def means(name: str) -> bool:
        return len(option) > 3 and name.startswith(option)  # mn takes any unambiguous start of an option's name

    if means("--custom"):
        files = [value] if os.path.isfile(value) else value.split(",")
        for file in files:
            if file.lower().endswith((".mn", ".json", ".yaml", ".yml")):  # mn would run it as Python, to no effect
                _take_mns(request, "--topo", file)
            else:
                request.custom.append(file)
                request.for_mn += ["--custom", file]
    elif means("--controller"):
        request.controllers.append(value)
    else:
        request.names_topo |= means("--topo")
        request.for_mn += [option, value]


def _check_before_script(request: Request) -> None:
    theirs = [word for word in request.for_mn if word.startswith("-")]
    theirs += [f"--controller {each}" for each in request.controllers if each.partition(",")[0] != "fairmeter"]
    if theirs:
        raise InputError(
            f"{theirs[0]} is for mn, and {request.script[0]} builds its own network; "
            "`fairmeter mn --help` lists what may go before a script"
        )
