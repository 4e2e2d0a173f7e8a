"""What programs are written against: the public names, their members and how they are called.

`surface.json` records them. Anything may be added, and nothing recorded may go. After adding to the surface,
record it with `python tests/test_surface.py`.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
from pydantic import BaseModel

ROOT = Path(__file__).parent.parent
RECORD = Path(__file__).with_name("surface.json")
RECORDED = json.loads(RECORD.read_text(encoding="utf-8"))
FOLDERS = ("core", "plugins", "topos", "controller", "lab", "report", "reproduce", "cli")
LOADED_BY_OTHERS = {"fairmeter.controller.ryu", "fairmeter.lab.mn.custom"}  # by ryu-manager and by mn
SPECIAL = ("__enter__", "__exit__", "__getitem__", "__iter__", "__len__")
PREFIXES = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}


def public_modules():
    for folder in FOLDERS:
        for path in (ROOT / folder).rglob("*.py"):
            parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part not in ("core", "__init__")]
            if not any(part.startswith("_") for part in parts):
                yield ".".join(["fairmeter", *parts])


def parameters(function):
    """Such as `a b= * c=`: `=` marks a default, and those after a star can only be named."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        if each.name != "self":
            words.append(PREFIXES.get(each.kind, "") + each.name + "=" * (each.default is not each.empty))
    return " ".join(words)


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fairmeter")]
    names = {name for base in ours for name in vars(base)}
    if issubclass(kind, BaseModel):
        names = (names - set(vars(BaseModel))) | set(kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL)


def surface(module):
    """Each public name and member, with its parameters if it is called, and otherwise None."""
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        found[name] = parameters(value) if inspect.isroutine(value) else None
        if inspect.isclass(value):
            if not issubclass(value, BaseModel | Exception):
                found[name] = parameters(value)
            for member in members(value):
                inner = inspect.getattr_static(value, member, None)
                called = inspect.isfunction(inner) or isinstance(inner, classmethod | staticmethod)
                found[f"{name}.{member}"] = parameters(getattr(value, member)) if called else None
    return found


def still_callable(old, new):
    """Whether every call that suited the `old` parameters suits the `new` ones."""
    if old is None or new is None:
        return old is new
    old, new = old.split(), new.split()

    def by_position(words):
        end = next((at for at, word in enumerate(words) if word.startswith("*")), len(words))
        return [word.rstrip("=") for word in words[:end]]

    in_order = by_position(new)[: len(by_position(old))] == by_position(old)
    kept = all(word == "*" or word in new or f"{word}=" in new for word in old)
    return in_order and kept and all(word in old or word.endswith("=") or word.startswith("*") for word in new)


@pytest.mark.parametrize("module", RECORDED)
def test_nothing_public_is_gone_or_called_differently(module):
    now = surface(import_module(module))
    assert not RECORDED[module].keys() - now.keys()
    assert not {name: (old, now[name]) for name, old in RECORDED[module].items() if not still_callable(old, now[name])}


def test_every_module_is_private_or_says_what_it_exports():
    modules = set(public_modules())
    assert modules >= LOADED_BY_OTHERS
    assert [name for name in sorted(modules - LOADED_BY_OTHERS) if not hasattr(import_module(name), "__all__")] == []


@pytest.mark.parametrize("new", ["a b= * c=", "a= b= d= * c= e=", "a b= c=", "a b= * c= **more"])
def test_additions_are_allowed(new):
    assert still_callable("a b= * c=", new)


@pytest.mark.parametrize("new", ["a b=", "x b= * c=", "a b * c=", "a d= b= * c=", "a * b= c=", "a b= * c= d", None])
def test_breaks_are_caught(new):
    assert not still_callable("a b= * c=", new)


if __name__ == "__main__":
    for name in sorted(set(public_modules()) - LOADED_BY_OTHERS):
        if found := surface(import_module(name)):
            if name in RECORDED:
                test_nothing_public_is_gone_or_called_differently(name)
            RECORDED[name] = found
    RECORD.write_text(json.dumps(RECORDED, indent=2) + "\n", encoding="utf-8")
