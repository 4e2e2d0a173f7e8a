"""A policy in one local Python file, named as `FILE.py` or `FILE.py:Class`."""

from __future__ import annotations

import inspect
import re
import sys
import traceback
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from fairmeter._allocator import Allocator
from fairmeter._errors import InputError

_NAME = re.compile(r"(.+\.py)(?::(\w+))?")


def is_policy_file(policy: str) -> bool:
    """Whether a policy's name is that of a file, which is code that will run."""
    return bool(_NAME.fullmatch(policy))


def class_in_file(policy: str) -> type[Allocator]:
    """The allocator that a file defines, or the one of them that is named."""
    file, wanted = _NAME.findall(policy)[0]
    if not Path(file).is_file():
        raise InputError(f"policy {file}: no such file")
    module = _load(Path(file).resolve())
    defined = {
        name: each
        for name, each in vars(module).items()
        if isinstance(each, type) and issubclass(each, Allocator) and each.__module__ == module.__name__
    }
    whole = {name: each for name, each in defined.items() if not inspect.isabstract(each)}
    if wanted in whole or (not wanted and len(whole) == 1):
        return whole[wanted or next(iter(whole))]
    if not whole:
        raise InputError(f"policy {file}: it must define a subclass of fairmeter.Allocator with all its methods")
    raise InputError(f"policy {policy}: name one of the file's allocators, as {file}:CLASS: {', '.join(whole)}")


@cache
def _load(path: Path) -> ModuleType:
    module = ModuleType(f"_fairmeter_policy_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where pydantic and dataclasses look up annotations
    try:
        loader = SourceFileLoader(module.__name__, str(path))
        exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))  # leaves no __pycache__ behind
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        raise InputError(f"policy {path}{f':{line}' if line else ''}: {type(error).__name__}: {error}") from error
    return module
