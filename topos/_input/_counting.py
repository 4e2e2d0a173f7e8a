"""Counts a file's nodes, links and flows before it is parsed, so that one past a limit costs little to refuse.

A count may fall short in a file of an unusual style. The readers count again as they go.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice, zip_longest

from fairmeter._errors import InputError
from fairmeter.topos._input._files import line_at
from fairmeter.topos._limits import MAX_NODES, MOST, check_values, too_many

_SMALL = 10 * MAX_NODES  # bytes; a smaller file is quick to parse, whatever it holds
_LISTS = {b"flows": "flows", b"links": "links", b"edges": "links"} | dict.fromkeys(
    (b"nodes", b"switches", b"hosts"), "nodes"
)
_LIST_START = rb"""["']?[ \t]*:(?:\s+[&!]\S*)?(?:\s|#[^\n]*){0,1000}(?=\[|-\s)"""
_PLAIN = rb"""[^][{}"]*"""
_QUOTED = rb'''"[^"\\]*(?:\\.[^"\\]*){0,1000}"'''
_BATCH = 1000


def check_marks(name: object, data: bytes, marks: Iterable[re.Match[bytes]], what: str | None = None) -> None:
    """Refuse a file with too many `marks`. Each is one of `what`, or else of whatever its last group is called."""
    if len(data) < _SMALL:
        return
    counts: Counter[str] = Counter()
    for mark in marks:
        if kind := what or mark.lastgroup:
            counts[kind] += 1
            if counts[kind] > MOST[kind]:
                raise InputError(f"{name}:{line_at(data, mark.end() - 1)}: {too_many(kind)}")


def check_sections(name: object, data: bytes, section: re.Pattern[bytes], row: re.Pattern[bytes]) -> None:
    """Refuse a file with too many matches of `row` in a `section`, whose last group is called as its items are."""
    starts = list(islice(section.finditer(data), 100)) if len(data) >= _SMALL else []
    for start, end in zip_longest(starts, starts[1:]):
        if start.lastgroup:
            check_marks(name, data, row.finditer(data, start.end(), end.start() if end else len(data)), start.lastgroup)


def check_lists(name: object, data: bytes) -> None:
    """Refuse YAML or JSON with too long a list under a key such as `flows`, or with too many values."""
    if len(data) < _SMALL:
        return
    for key, what in _LISTS.items():
        for start in re.finditer(key + _LIST_START, data):
            at = start.end()
            line_start = data.rfind(b"\n", max(at - 1000, 0), at) + 1
            in_brackets = data[at : at + 1] == b"["
            end = _past_items(data, at + 1, MOST[what]) if in_brackets else _past_dashes(data, line_start, at, what)
            if end:
                raise InputError(f"{name}:{line_at(data, end)}: {too_many(what)}")
    check_values(data.count(b","), name)


def _past_items(data: bytes, at: int, count: int) -> int | None:
    """Where one more item follows `count` in a list between brackets, if one does."""
    nested = _QUOTED
    for _ in range(2):  # a mapping with a list in it
        nested = rb"%s|[\[{]%s(?:(?:%s)%s){0,1000}[\]}]" % (_QUOTED, _PLAIN, nested, _PLAIN)
    between = rb"""[^][{}",]*"""
    batch = re.compile(rb"(?:%s(?:(?:%s)%s)?,){%d}" % (between, nested, between, _BATCH))
    for _ in range(count // _BATCH):
        if not (items := batch.match(data, at)):
            return None
        at = items.end()
    more = re.compile(rb"\s*[^\s\]#]").match(data, at)
    return more.end() if more else None


def _past_dashes(data: bytes, line_start: int, at: int, what: str) -> int | None:
    """Where the first item too many stands in a list whose first dash is `at`, if there is one."""
    indent = data[line_start:at]
    if indent.strip(b" "):
        return None
    outer = re.compile(rb"\n(?!%s[ -])[ ]*[^\s#]" % indent).search(data, at)
    dashes = re.compile(rb"\n%s-\s" % indent).finditer(data, at, outer.start() + 1 if outer else len(data))
    return next((dash.end() - 1 for number, dash in enumerate(dashes, 2) if number > MOST[what]), None)
