"""The import rules of docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
from support import EXAMPLES, ROOT

import fairmeter

MAY_IMPORT = {
    "core": set(),
    "system": {"core"},
    "plugins": {"core"},
    "topos": {"core", "lab/mn/_topologies"},
    "controller": {"core", "system", "topos", "report"},
    "report": {"core"},
    "lab": {"core", "system", "topos", "controller", "lab/mn"},
    "lab/mn": {"core", "system", "topos", "controller", "lab", "lab/mn/_topologies", "report"},
    "lab/mn/_topologies": {"core", "topos"},
    "reproduce": {"core", "plugins", "topos", "report"},
}
MAY_IMPORT["cli"] = set(MAY_IMPORT)


SOURCES = sorted({path.relative_to(ROOT) for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")})


def layer(path):
    """The innermost folder of `MAY_IMPORT` that holds a file."""
    return max((folder for folder in MAY_IMPORT if path.is_relative_to(folder)), key=len)


def imports(path):
    """Each name that a file imports, anywhere in it, as a list of words."""
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def file_of(name):
    """The source file that holds an imported name of ours."""
    words = name[1:] if name[1:] and name[1] in MAY_IMPORT else ["core", *name[1:]]
    for length in range(len(words), 0, -1):
        stem = Path(*words[:length])
        for path in (stem.with_suffix(".py"), stem / "__init__.py"):
            if path in SOURCES:
                return path
    raise LookupError(name)


USES = {path: {file_of(name) for name in imports(path) if name[0] == "fairmeter"} - {path} for path in SOURCES}


def circles(edges):
    return [sorted(map(str, part)) for part in nx.strongly_connected_components(nx.DiGraph(edges)) if len(part) > 1]


def importers(*packages):
    return {str(path) for path in SOURCES if any(name[0] in packages for name in imports(path))}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    sources = [path for path in SOURCES if layer(path) == folder]
    assert sources
    for path in sources:
        assert {layer(used) for used in USES[path]} <= MAY_IMPORT[folder] | {folder}, path


def test_no_files_import_each_other_in_a_circle():
    assert not circles([(path, used) for path in SOURCES for used in USES[path]])


def test_circles_are_found():
    assert circles([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("d", "d")]) == [["a", "b", "c"]]
    assert file_of(["fairmeter", "lab", "sweep", "Grid"]) == Path("lab/sweep/__init__.py")
    assert file_of(["fairmeter", "_errors", "InputError"]) == Path("core/_errors.py")


def test_policies_use_only_public_names():
    for path in (path for path in SOURCES if path.parts[0] == "plugins"):
        for name in imports(path):
            if name[0] == "fairmeter" and name[1:2] != ["plugins"]:
                assert ".".join(name[1:]) in fairmeter.__all__, f"{path} imports {'.'.join(name)}"


def test_one_module_knows_the_controller_framework():
    assert importers("os_ken", "ryu") == {"controller/_openflow/_runtime.py"}


def test_only_the_lab_knows_mininet():
    assert all(path.startswith("lab/") for path in importers("mininet"))


def test_each_outside_program_is_run_only_by_its_wrapper():
    programs = {"tc", "ip", "ethtool", "ovs-vsctl", "ovs-ofctl", "ovs-dpctl", "ovs-appctl"}
    callers = set()
    for path in SOURCES:
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            runs_a_program = isinstance(node, ast.Call) and ast.unparse(node.func) in ("execute", "succeeds")
            if runs_a_program and getattr(node.args[0], "value", None) in programs:
                callers.add(str(path))
    assert callers == {"system/ip.py", "system/ovs.py", "system/tc.py"}


def test_no_text_reaches_a_shell():
    for path in (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")):
        assert not any(call in path.read_text(encoding="utf-8") for call in ("shell=True", "os.system", "os.popen")), (
            path
        )


def test_allocate_loads_neither_mininet_nor_a_controller():
    arguments = [sys.executable, "-X", "importtime", "-m", "fairmeter.cli", "allocate", EXAMPLES / "five-to-one.yaml"]
    lines = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "numpy" in loaded
    assert not loaded & {"mininet", "os_ken", "ryu", "matplotlib", "fastapi", "rich.console", "rich.text"}
