"""The import rules of docs/architecture.md."""

import ast
import subprocess
import sys

import pytest
from support import EXAMPLES, ROOT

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


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def importers(*packages):
    sources = (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py"))
    return {str(path.relative_to(ROOT)) for path in sources if any(name[0] in packages for name in imports(path))}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    sources = list((ROOT / folder).rglob("*.py"))
    assert sources
    for path in sources:
        ours = {
            name[1] if name[1:] and name[1] in MAY_IMPORT else "core"
            for name in imports(path)
            if name[0] == "fairmeter"
        }
        assert ours <= MAY_IMPORT[folder] | {folder}, path


def test_one_module_knows_the_controller_framework():
    assert importers("os_ken", "ryu") == {"controller/_switches/_runtime.py"}


def test_only_the_lab_and_the_plugin_know_mininet():
    assert all(path.startswith(("lab/", "cli/mn_plugin/")) for path in importers("mininet"))


def test_no_text_reaches_a_shell():
    for path in (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")):
        assert not any(call in path.read_text(encoding="utf-8") for call in ("shell=True", "os.system", "os.popen")), (
            path
        )


def test_allocate_loads_neither_mininet_nor_a_controller():
    arguments = [sys.executable, "-X", "importtime", "-m", "fairmeter.cli", "allocate", EXAMPLES / "five-to-one.yaml"]
    lines = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "numpy" in loaded
    assert not loaded & {"mininet", "os_ken", "ryu", "matplotlib", "fastapi"}
