"""The examples in docstrings, in the manual's pages on Python and in examples/python all run."""

import doctest
import re
import subprocess
import sys
from importlib import import_module

import pytest
from support import EXAMPLES, ROOT

FOLDERS = ("core", "system", "plugins", "topos", "controller", "lab", "report", "reproduce", "cli")
DOCUMENTED = [
    ".".join(["fairmeter", *path.relative_to(ROOT).with_suffix("").parts])
    .replace(".core", "")
    .removesuffix(".__init__")
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def output_of(example):
    return subprocess.check_output([sys.executable, EXAMPLES / "python" / example], text=True)


@pytest.mark.parametrize("module", DOCUMENTED)
def test_docstrings(module):
    outcome = doctest.testmod(import_module(module), verbose=False)
    assert outcome.attempted and not outcome.failed


def test_the_python_page(monkeypatch):
    monkeypatch.chdir(ROOT)
    text = (ROOT / "docs/python.md").read_text("utf-8").replace("```", "\n")
    outcome = doctest.DocTestRunner(verbose=False).run(doctest.DocTestParser().get_doctest(text, {}, "page", None, 0))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    ("page", "example"), [("allocators.md", "allocator/equal_split.py"), ("python.md", "python/experiment.py")]
)
def test_a_page_quotes_its_example(page, example):
    (block,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"))
    assert block in (EXAMPLES / example).read_text("utf-8")


def test_the_graph_example():
    assert re.findall(r"([\d.]+) Mbit/s", output_of("graph.py")) == ["4.0", "4.0", "2.0", "9.0", "9.0", "2.0"]


@pytest.mark.lab
def test_the_experiment_example():
    output = output_of("experiment.py")
    assert output.endswith("\nvalid\n"), output
    measured = [float(rate) for rate in re.findall(r"gets ([\d.]+)", output)]
    assert measured == pytest.approx([3.96, 1.98, 1.98, 0.99], rel=0.1)
