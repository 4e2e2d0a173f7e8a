"""Finds the `Topo` that a source stands for. A Python file runs only if the user has named it."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError
from fairmeter._policies import suggest
from fairmeter.lab.mn._topologies._miniedit import read_miniedit
from fairmeter.lab.mn._topologies._python import Makers, makers_in, names_in, outline, users_code
from fairmeter.topos._limits import MAX_NODES

_SHAPES = {
    "minimal": ("topo", "MinimalTopo"),
    "single": ("topo", "SingleSwitchTopo"),
    "reversed": ("topo", "SingleSwitchReversedTopo"),
    "linear": ("topo", "LinearTopo"),
    "tree": ("topolib", "TreeTopo"),
    "torus": ("topolib", "TorusTopo"),
}
_IN_FILE = re.compile(r"(.+?\.py)(?::([^,]+))?(,.*)?")  # FILE.py[:NAME][,VALUE]...
_custom: ContextVar[tuple[Path, ...]] = ContextVar("custom", default=())


@contextmanager
def custom_files(files: Iterable[str]) -> Iterator[None]:
    """Let sources use these Python files, and the names of their topologies, as after `mn --custom`."""
    paths = [Path(file).expanduser() for file in files]
    for path in paths:
        if not path.is_file():
            raise InputError(f"--custom {path}: no such file")
    token = _custom.set((*_custom.get(), *paths))
    try:
        yield
    finally:
        _custom.reset(token)


def is_topology_file(path: Path) -> bool:
    """Whether a Python file only describes topologies, and so would do nothing as a script. It is not run."""
    tree = outline(path)
    names = names_in(tree)
    return bool(names & {"topos", "Topo"}) and not names & {"__name__", "start", "run", "interact", "CLI"}


def find_topo(source: str, folder: Path, *, named: bool = False) -> Any:
    """The `Topo` for a source, or None if it is not one of Mininet's. The user has `named` it, or else a file has."""
    path = folder / os.path.expanduser(source)
    if path.suffix.lower() == ".mn" and os.path.isfile(path):
        return read_miniedit(path)
    if parts := _IN_FILE.fullmatch(source):
        return _from_file(folder / os.path.expanduser(parts[1]), parts[2], parts[3] or "", named)
    if os.path.isfile(path):
        return None
    name = source.partition(",")[0]
    for file in reversed(_custom.get()):
        if file.suffix == ".py" and name in (makers := makers_in(file)):
            return _make(file, makers, source)
    return _shape(source) if name.lower() in _SHAPES else None


def _from_file(path: Path, name: str | None, values: str, named: bool) -> Any:
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file")
    if not (named or any(path.samefile(file) for file in _custom.get())):
        raise InputError(f"{path} is code, which runs only if you name it yourself: add --custom {path}")
    makers = makers_in(path)
    if name is None and len(makers) > 1:
        raise InputError(f"{path}: name one of its topologies, as {path}:NAME: {', '.join(makers)}")
    name = name or next(iter(makers))
    if name not in makers:
        raise InputError(f"{path}: it has no topology called {name}; {suggest(name, makers)}")
    return _make(path, makers, name + values)


def _make(path: Path, makers: Makers, call: str) -> Any:
    from mininet.topo import Topo
    from mininet.util import splitArgs

    name, plain, named = splitArgs(call)
    with users_code(path):
        topo = makers[name](*plain, **named)
    if not isinstance(topo, Topo):
        raise InputError(f"{path}: {name} must make a Topo, not {type(topo).__name__}")
    return topo


def _shape(call: str) -> Any:
    """One of the shapes that `mn` knows. As for our generators, `bw` or `capacity` is the rate of every link."""
    from mininet.util import splitArgs

    name, plain, named = splitArgs(call)
    module, shape = _SHAPES[name.lower()]
    rate = named.pop("bw", None) or named.pop("capacity", None)

    class Bounded(getattr(import_module(f"mininet.{module}"), shape)):  # type: ignore[misc]
        def addNode(self, *args: Any, **options: Any) -> Any:
            if len(self.g.node) >= MAX_NODES:
                raise InputError(f"it has more nodes than the limit of {MAX_NODES:,}")
            return super().addNode(*args, **options)

    try:
        return Bounded(*plain, **named, lopts={"bw": rate} if rate else {})
    except Exception as error:  # Mininet raises bare ones
        raise InputError(f"{call}: {error}") from None
