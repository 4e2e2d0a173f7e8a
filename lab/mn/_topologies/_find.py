"""Finds the `Topo` that a source stands for: a shape of Mininet's, or one from a Python or MiniEdit file.

A Python file runs only if the user has named it, and it is kept from starting a network meanwhile.
"""

import ast
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter.lab.mn._topologies._miniedit import read_miniedit
from fairmeter.topos._input._files import read_text
from fairmeter.topos._limits import MAX_NODES

TopoFactories = dict[str, Callable[..., Any]]  # by name, as in the `topos` of a `--custom` file

_SHAPES = {
    "minimal": ("mininet.topo", "MinimalTopo"),
    "single": ("mininet.topo", "SingleSwitchTopo"),
    "reversed": ("mininet.topo", "SingleSwitchReversedTopo"),
    "linear": ("mininet.topo", "LinearTopo"),
    "tree": ("mininet.topolib", "TreeTopo"),
    "torus": ("mininet.topolib", "TorusTopo"),
}
_PYTHON_SOURCE = re.compile(r"(?P<file>.+?\.py)(?::(?P<name>[^,]+))?(?P<values>,.*)?")  # FILE.py[:NAME][,VALUE]...
_TOPOLOGY_NAMES = {"topos", "Topo"}
_SCRIPT_NAMES = {"__name__", "start", "run", "interact", "CLI"}
_CUSTOM_MODULE = "custom"  # the `__name__` under which a file runs
_custom_files: ContextVar[tuple[Path, ...]] = ContextVar("custom_files", default=())


@contextmanager
def custom_files(files: Iterable[str]) -> Iterator[None]:
    """Let sources use these Python files, and the names of their topologies, as after `mn --custom`."""
    paths = [Path(file).expanduser() for file in files]
    for path in paths:
        if not path.is_file():
            raise InputError(f"--custom {path}: no such file")
    token = _custom_files.set((*_custom_files.get(), *paths))
    try:
        yield
    finally:
        _custom_files.reset(token)


def find_topo(source: str, folder: Path, *, named: bool = False) -> Any:
    """Return the `Topo` for a source, or None if it is not one of Mininet's. Paths are relative to `folder`.

    `named` says that the user gave the source, and not a file. Only then may it be any Python file.
    """
    path = folder / os.path.expanduser(source)
    if path.suffix.lower() == ".mn" and os.path.isfile(path):
        return read_miniedit(path)
    if match := _PYTHON_SOURCE.fullmatch(source):
        file = folder / os.path.expanduser(match["file"])
        _require_permission(file, named)
        return _topo_in_file(file, match["name"], match["values"] or "")
    if os.path.isfile(path):
        return None
    name = source.partition(",")[0]
    for file in reversed(_custom_files.get()):
        factories = _load_factories(file) if file.suffix == ".py" else {}
        if name in factories:
            return _call_factory(file, factories, source)
    return _shape(source) if name.lower() in _SHAPES else None


def is_topology_file(path: Path) -> bool:
    """Return whether a Python file only describes topologies, and so would do nothing as a script. It is not run."""
    names = names_used(path)
    return bool(names & _TOPOLOGY_NAMES) and not names & _SCRIPT_NAMES


def names_used(path: Path) -> set[str]:
    """Return every name and attribute that a Python file uses or imports, without running it."""
    return _names_in(_parse(path))


def _parse(path: Path) -> ast.Module:
    try:
        return ast.parse(read_text(path), str(path))
    except SyntaxError as error:
        raise InputError(f"not valid Python 3: {error.msg}", file=str(path), line=error.lineno) from None


def _names_in(tree: ast.AST) -> set[str]:
    names = set()
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
                names.add(name)
    return names


def _require_permission(path: Path, named: bool) -> None:
    if not os.path.isfile(path):
        raise InputError("no such file", file=str(path))
    if not (named or any(path.samefile(file) for file in _custom_files.get())):
        raise InputError(f"{path} is code, which runs only if you name it yourself: add --custom {path}")


def _topo_in_file(path: Path, name: str | None, values: str) -> Any:
    factories = _load_factories(path)
    if name is None:
        if len(factories) > 1:
            raise InputError(f"name one of its topologies, as {path}:NAME: {', '.join(factories)}", file=str(path))
        (name,) = factories
    if name not in factories:
        raise InputError(f"it has no topology called {name}; {suggest(name, factories)}", file=str(path))
    return _call_factory(path, factories, name + values)


def _load_factories(path: Path) -> TopoFactories:
    """Run a file, and return its `topos` or, if it has none, the subclasses of `Topo` that it defines."""
    from mininet.topo import Topo

    no_topology = InputError(
        f"it defines no `topos` and no Topo; a Mininet script runs with `fairmeter mn {path}`", file=str(path)
    )
    tree = _parse(path)
    defines_class = any(isinstance(node, ast.ClassDef) for node in tree.body)
    if "topos" not in _names_in(tree) and not defines_class:
        raise no_topology
    namespace: dict[str, Any] = {"__name__": _CUSTOM_MODULE, "__file__": str(path)}
    with _running_user_code(path):
        exec(compile(tree, str(path), "exec"), namespace)
    topos = namespace.get("topos")
    if isinstance(topos, dict) and topos:
        return {str(name): factory for name, factory in topos.items()}
    classes: TopoFactories = {
        name: value
        for name, value in namespace.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _CUSTOM_MODULE
    }
    if not classes:
        raise no_topology
    return classes


def _call_factory(path: Path, factories: TopoFactories, call: str) -> Any:
    """Make the `Topo` for `NAME[,VALUE]...`."""
    from mininet.topo import Topo
    from mininet.util import splitArgs

    name, positional, named = splitArgs(call)
    with _running_user_code(path):
        topo = factories[name](*positional, **named)
    if not isinstance(topo, Topo):
        raise InputError(f"{name} must make a Topo, not {type(topo).__name__}", file=str(path))
    return topo


@contextmanager
def _running_user_code(path: Path) -> Iterator[None]:
    """Give a file's errors their line, keep standard output clear for results, and refuse to start a network.

    Outside a private lab, Mininet's nodes would change this machine's network, and its clean-up kills by name.
    """
    from unittest.mock import patch

    def refuse(*_: object, **__: object) -> NoReturn:
        raise InputError(f"this starts or cleans up a network, so run it with `fairmeter mn {path}`")

    with (
        patch("mininet.net.Mininet.__init__", refuse),
        patch("mininet.node.Node.__init__", refuse),
        patch("mininet.clean.Cleanup.cleanup", refuse),
        patch("mininet.clean.cleanup", refuse),
        patch("sys.argv", [str(path)]),  # a file that parses its arguments gets its defaults
        redirect_stdout(sys.stderr),
    ):
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            line = frames[-1].lineno if frames else None
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(cause, file=str(path), line=line) from error


def _shape(call: str) -> Any:
    """Make one of the shapes that `mn` knows. As for the generators, `bw` or `capacity` is the rate of every link."""
    from mininet.util import splitArgs

    name, positional, named = splitArgs(call)
    module, class_name = _SHAPES[name.lower()]
    rate_key = "bw" if "bw" in named else "capacity"
    rate = named.pop(rate_key, None)

    class BoundedShape(getattr(import_module(module), class_name)):  # type: ignore[misc]
        def addNode(self, *args: Any, **options: Any) -> Any:
            if len(self.g.node) >= MAX_NODES:
                raise InputError(f"it has more nodes than the limit of {MAX_NODES:,}")
            return super().addNode(*args, **options)

    try:
        return BoundedShape(*positional, **named, lopts={"bw": rate} if rate else {})
    except Exception as error:  # Mininet raises bare ones
        raise InputError(f"{call}: {error}") from None
