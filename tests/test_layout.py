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
    "plugins": {"core"},
    "topos": {"core"},
    "controller": {"core", "topos"},
    "lab": {"core", "topos", "controller"},
    "report": {"core"},
    "reproduce": {"core", "plugins", "topos", "report"},
    "cli": {"core", "plugins", "topos", "controller", "lab", "report", "reproduce"},
}


SOURCES = [path.relative_to(ROOT) for folder in MAY_IMPORT for path in sorted((ROOT / folder).rglob("*.py"))]
GROUPED = "core", "lab", "topos", "controller"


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


def room(path):
    """The group that a file is in, or the file itself if it is loose."""
    return Path(*path.parts[:2])


def circles(edges):
    return [sorted(map(str, part)) for part in nx.strongly_connected_components(nx.DiGraph(edges)) if len(part) > 1]


def importers(*packages):
    return {str(path) for path in SOURCES if any(name[0] in packages for name in imports(path))}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    sources = [path for path in SOURCES if path.parts[0] == folder]
    assert sources
    for path in sources:
        assert {used.parts[0] for used in USES[path]} <= MAY_IMPORT[folder] | {folder}, path


@pytest.mark.parametrize("folder", GROUPED)
def test_a_large_folder_has_a_dozen_loose_files_at_most(folder):
    assert len(list((ROOT / folder).glob("*.py"))) <= 12


def test_no_files_import_each_other_in_a_circle():
    assert not circles([(path, used) for path in SOURCES for used in USES[path]])


def test_groups_depend_on_each_other_one_way():
    assert not circles([(room(path), room(used)) for path in SOURCES for used in USES[path]])


def test_circles_are_found():
    assert circles([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("d", "d")]) == [["a", "b", "c"]]
    assert file_of(["fairmeter", "lab", "_traffic", "Traffic"]) == Path("lab/_traffic/__init__.py")
    assert file_of(["fairmeter", "_errors", "InputError"]) == Path("core/_errors.py")


def test_a_group_says_what_it_does_and_is_entered_by_its_door():
    for path in SOURCES:
        for used in USES[path]:
            if used.parts[0] in GROUPED and len(used.parts) > 2 and room(used) != room(path):
                assert used == room(used) / "__init__.py", f"{path} reaches into {used}"
                assert ast.get_docstring(ast.parse((ROOT / used).read_text(encoding="utf-8"))), used


def test_policies_use_only_public_names():
    for path in (path for path in SOURCES if path.parts[0] == "plugins"):
        for name in imports(path):
            if name[0] == "fairmeter" and name[1:2] != ["plugins"]:
                assert ".".join(name[1:]) in fairmeter.__all__, f"{path} imports {'.'.join(name)}"


def test_the_lab_knows_the_controller_by_its_interface():
    used = {str(used) for path in SOURCES if path.parts[0] == "lab" for used in USES[path]}
    doors = {"controller/_interface.py", "controller/_queues/__init__.py"}
    assert {path for path in used if path.startswith("controller/")} == doors


def test_the_tests_mirror_the_folders():
    for folder in GROUPED:
        groups = {path.parts[1].lstrip("_") for path in SOURCES if path.parts[0] == folder and len(path.parts) > 2}
        assert {path.parent.name for path in (ROOT / "tests" / folder).glob("*/test_*.py")} <= groups


def test_one_module_knows_the_controller_framework():
    assert importers("os_ken", "ryu") == {"controller/_switches/_runtime.py"}


def test_only_the_lab_the_plugin_and_one_reader_know_mininet():
    assert all(path.startswith(("lab/", "cli/mn_plugin/", "topos/_mininet/")) for path in importers("mininet"))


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
