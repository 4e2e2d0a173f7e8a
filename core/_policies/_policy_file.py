"""A policy in one local Python file, named as `FILE.py` or `FILE.py:Class`."""

from __future__ import annotations

import inspect
import os
import re
import sys
import traceback
from collections.abc import Mapping
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from fairmeter._errors import InputError
from fairmeter._policies._allocator import Allocator

_NAME = re.compile(r"(.+\.py)(?::(\w+))?")


def is_policy_file(policy: str) -> bool:
    """Whether a policy's name is that of a file, which is code that will run."""
    return bool(_NAME.fullmatch(policy))


def seen_from(folder: Path, policy: str) -> str:
    """A policy's name as a file in `folder` gives it, for use from the working directory."""
    return str(folder / os.path.expanduser(policy)) if is_policy_file(policy) else policy


class Options(dict[str, Mapping[str, Any]]):
    """Each policy's options. `get` finds those of a file's allocator however its name is spelt."""

    def get(self, policy: str, default: Any = None, /) -> Any:
        if policy not in self and is_policy_file(policy):
            for other in filter(is_policy_file, reversed(self)):
                if _path_of(other) == _path_of(policy) and class_in_file(other) is class_in_file(policy):
                    return self[other]
        return super().get(policy, default)


def _path_of(policy: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(_NAME.findall(policy)[0][0])))


def class_in_file(policy: str) -> type[Allocator]:
    """The allocator that a file defines, or the one of them that is named."""
    file, wanted = _NAME.findall(policy)[0]
    if not os.path.isfile(os.path.expanduser(file)):
        raise InputError(f"policy {file}: no such file")
    module = _load(_path_of(policy))
    defined = {
        name: each
        for name, each in vars(module).items()
        if isinstance(each, type) and issubclass(each, Allocator) and each.__module__ == module.__name__
    }
    whole = {name: each for name, each in defined.items() if not inspect.isabstract(each)}
    if wanted in whole or (not wanted and len(whole) == 1):
        return whole[wanted or next(iter(whole))]
    if unfinished := defined.get(wanted) or (not whole and next(iter(defined.values()), None)):
        lacking = " and ".join(sorted(unfinished.__abstractmethods__))
        raise InputError(f"policy {file}: {unfinished.__name__} must define {lacking}")
    if not whole:
        raise InputError(f"policy {file}: it must define a subclass of fairmeter.Allocator")
    raise InputError(f"policy {policy}: name one of the file's allocators, as {file}:CLASS: {', '.join(whole)}")


@cache
def _load(path: Path) -> ModuleType:
    module = ModuleType(f"_fairmeter_policy_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where pydantic and dataclasses look up annotations
    try:
        loader = SourceFileLoader(module.__name__, str(path))
        exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))  # leaves no __pycache__ behind
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        raise InputError(f"policy {path}{f':{line}' if line else ''}: {type(error).__name__}: {error}") from error
    return module
