"""The manual's links lead somewhere, and its command lines name real commands, options and files."""

import re
import shlex
from urllib.parse import unquote

import click
import pytest
from support import ROOT

from fairmeter.cli import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", FENCE.sub("", page.read_text("utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(text, page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", text)):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def command_lines(text):
    """What follows `fairmeter` in indented blocks, shell blocks and code spans, as lists of words."""
    prose = FENCE.sub("", text).replace("\\\n", " ")
    lines = re.findall(r"(?m)^ {4}(.*)", prose) + re.findall(r"`([^`]+)`", prose)
    for language, block in FENCE.findall(text):
        if language in ("console", "sh", "bash"):
            lines += re.findall(r"(?m)^\$ (.*)" if language == "console" else ".+", block.replace("\\\n", " "))
    for line in lines:
        line = " ".join(line.replace('"$(command -v fairmeter)"', "fairmeter").split())
        for rest in re.findall(r"(?:^|sudo |\$\()(?:\.venv/bin/)?fairmeter ([^)|>]+)", line):
            yield [word.strip("[].") for word in shlex.split(rest, comments=True)]


def wrong_words(words):
    context = click.Context(main, **main.context_settings)
    command = main if words[0].startswith("-") else main.get_command(context, words[0])
    if command is None:
        return words[:1]
    if command.name == "mn":  # its options are Mininet's
        return []
    known = {name for parameter in command.get_params(context) for name in (*parameter.opts, *parameter.secondary_opts)}
    return [word for word in words if re.match(r"--?[a-z]", word) and word.partition("=")[0] not in known]


def missing_files(text):
    folders = (
        "benchmarks|cli|controller|core|docs|examples|lab|plugins|report|reproduce|scripts|system|tests|topos|vagrant"
    )
    named = re.findall(rf"(?<![\w/.-])(?:{folders})/[\w/.-]*\w", text)
    return [name for name in named if not (ROOT / name).exists()]


@each_page
def test_links_resolve(page):
    assert not list(broken_links(page.read_text("utf-8"), page))


@each_page
def test_commands_and_options_exist(page):
    assert not [words for words in command_lines(page.read_text("utf-8")) if wrong_words(words)]


@each_page
def test_named_files_exist(page):
    assert not missing_files(page.read_text("utf-8"))


def test_mistakes_are_found():
    text = (
        "[a](docs/gone.md), [b](docs/csv.md#gone), [c](docs/csv.md#links) and `fairmeter alocate x`:\n\n"
        '    sudo "$(command -v fairmeter)" run examples/gone.yaml \\\n        --duration 5 --gone\n\n'
        "```console\n$ fairmeter allocate examples/abilene.yaml --json --live\n```\n"
    )
    assert list(broken_links(text, PAGES[0])) == ["docs/gone.md", "docs/csv.md#gone"]
    assert [wrong_words(words) for words in command_lines(text)] == [["--gone"], ["alocate"], ["--live"]]
    assert missing_files(text) == ["docs/gone.md", "examples/gone.yaml"]
