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

from fairmeter._errors import InputError, Subject
from fairmeter._policies._allocator import Allocator

_POLICY_FILE = re.compile(r"(.+\.py)(?::(\w+))?")


def is_policy_file(policy: str) -> bool:
    """Return whether a policy is named by a file. Loading such a policy runs the file."""
    return bool(_POLICY_FILE.fullmatch(policy))


def seen_from(folder: Path, policy: str) -> str:
    """Resolve the path of a policy file against `folder`. An installed policy's name is returned as it is."""
    return str(folder / os.path.expanduser(policy)) if is_policy_file(policy) else policy


class Options(dict[str, Mapping[str, Any]]):
    """Each policy's options, by its name. `get` finds those of a policy file however its path is spelt."""

    def get(self, policy: str, default: Any = None, /) -> Any:
        if policy not in self and is_policy_file(policy):
            for other in filter(is_policy_file, reversed(self)):
                if _path_of(other) == _path_of(policy) and class_in_file(other) is class_in_file(policy):
                    return self[other]
        return super().get(policy, default)


def _path_of(policy: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(_POLICY_FILE.findall(policy)[0][0])))


def class_in_file(policy: str) -> type[Allocator]:
    """Load `FILE.py` or `FILE.py:Class`, and return the named allocator or the only one."""
    file, class_name = _POLICY_FILE.findall(policy)[0]
    subject = Subject("policy", file)
    if not os.path.isfile(os.path.expanduser(file)):
        raise InputError("no such file", subject=subject)
    module = _load_module(_path_of(policy))
    defined = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Allocator) and value.__module__ == module.__name__
    }
    if not defined:
        raise InputError("it must define a subclass of fairmeter.Allocator", subject=subject)
    concrete = [name for name, allocator in defined.items() if not inspect.isabstract(allocator)]
    if class_name in defined:
        chosen = defined[class_name]
    elif not concrete:
        chosen = next(iter(defined.values()))
    elif len(concrete) == 1 and not class_name:
        chosen = defined[concrete[0]]
    else:
        cause = f"name one of the file's allocators, as {file}:CLASS: {', '.join(concrete)}"
        raise InputError(cause, subject=Subject("policy", policy))
    if inspect.isabstract(chosen):
        missing = " and ".join(sorted(chosen.__abstractmethods__))
        raise InputError(f"{chosen.__name__} must define {missing}", subject=subject)
    return chosen


@cache
def _load_module(path: Path) -> ModuleType:
    module = ModuleType(f"_fairmeter_policy_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where pydantic and dataclasses look up annotations
    try:
        loader = SourceFileLoader(module.__name__, str(path))
        exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))  # leaves no __pycache__ behind
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        location = f"{path}:{line}" if line else str(path)
        raise InputError(f"{type(error).__name__}: {error}", subject=Subject("policy", location)) from error
    return module
