"""Runs a `--custom` Python file for its topologies, and keeps it from starting a network meanwhile."""

import ast
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from fairmeter._errors import InputError
from fairmeter.topos._input import read_text

Makers = dict[str, Callable[..., Any]]


def outline(path: Path) -> ast.Module:
    """A Python file's syntax, for what can be told without running it."""
    try:
        return ast.parse(read_text(path), str(path))
    except SyntaxError as error:
        raise InputError(f"{path}:{error.lineno}: not valid Python 3: {error.msg}") from None


def names_in(tree: ast.AST) -> set[str]:
    """Every name and attribute that some code uses or imports."""
    found = set()
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
                found.add(name)
    return found


def makers_in(path: Path) -> Makers:
    """What a file's `topos` holds or, if it has none, the subclasses of `Topo` that it defines."""
    from mininet.topo import Topo

    tree = outline(path)
    if "topos" not in names_in(tree) and not any(isinstance(node, ast.ClassDef) for node in tree.body):
        raise _no_topology(path)
    names: dict[str, Any] = {"__name__": "custom", "__file__": str(path)}
    with users_code(path):
        exec(compile(tree, str(path), "exec"), names)
    if isinstance(names.get("topos"), dict) and names["topos"]:
        return {str(name): maker for name, maker in names["topos"].items()}
    classes = {name: each for name, each in names.items() if isinstance(each, type) and issubclass(each, Topo)}
    if own := {name: each for name, each in classes.items() if each.__module__ == "custom"}:
        return dict(own)
    raise _no_topology(path)


def _no_topology(path: Path) -> InputError:
    return InputError(f"{path}: it defines no `topos` and no Topo; a Mininet script runs with `fairmeter mn {path}`")


@contextmanager
def users_code(path: Path) -> Iterator[None]:
    """Run a file's code with its errors placed, and with standard output kept clear for results.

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
        redirect_stdout(sys.stderr),
    ):
        try:
            yield
        except (Exception, SystemExit) as error:
            lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(path)]
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{path}{f':{lines[-1]}' if lines else ''}: {cause}") from error
