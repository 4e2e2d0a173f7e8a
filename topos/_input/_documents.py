"""YAML and JSON as plain values that can be traced back to their lines."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from yaml import AliasEvent, CollectionEndEvent, CollectionStartEvent, MappingStartEvent, ScalarEvent

from fairmeter._errors import InputError, Place
from fairmeter.topos._input._diagnostics import is_error_value
from fairmeter.topos._input._files import MissingFileError
from fairmeter.topos._limits import MAX_ALIASED, MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY_VALUES, check_values

_STRING = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'


@dataclass(frozen=True)
class Document:
    """Plain `data`, with the `name` and the `text` of its file if it has one."""

    data: Any
    name: str = ""
    text: str = ""

    @property
    def folder(self) -> Path:
        """The folder from which the paths in this document lead."""
        return Path(self.name).parent

    def error(self, place: Place, cause: object) -> InputError:
        """An error such as `x.yaml:7: flows[2].demand: cause`."""
        return InputError(cause, file=self.name, line=line_of(self.text, place), place=place)

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """Give `place` to an error that is raised within."""
        try:
            yield
        except MissingFileError as error:
            located = self.error(place, error)
            raise MissingFileError(located.cause, file=located.file, line=located.line, place=located.place) from None
        except InputError as error:
            raise self.error(place, error) from None

    def locate(self, place: Place) -> str:
        """The file and line of a place, or of the nearest one around it that the file has."""
        line = line_of(self.text, place)
        return self.name if line is None else f"{self.name}:{line}"


def parse_json(text: str, name: str) -> Document:
    """Read JSON, refusing a repeated key."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            raise InputError(f"{name}: the key {Counter(key for key, _ in pairs).most_common(1)[0][0]} is given twice")
        return found

    check_values(sum(map(text.count, ",[{")), name)
    try:
        data = json.loads(text, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}:{error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: {TOO_DEEP}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name}: a number has too many digits") from None
    level = [data]
    for _ in range(MAX_DEPTH + 1):
        nested = [each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)]
        if not nested:
            return Document(data, name, text)
        level = [value for values in nested for value in values]
    raise InputError(f"{name}: {TOO_DEEP}")


def parse_edited_json(text: str, name: str) -> Document:
    """Read JSON in which a person may have left comments, or a comma after the last item."""
    try:
        return parse_json(text, name)
    except InputError as error:
        if "not valid JSON" not in str(error):
            raise
    for surplus in (r"//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)", r",(?=\s*[\]}])"):
        text = re.sub(f"({_STRING})|{surplus}", lambda found: found[1] or "\n" * found[0].count("\n"), text, flags=re.S)
    return parse_json(text, name)


def parse_yaml(text: str, name: str) -> Document:
    """Read YAML, leaving scalars as text for the schema to convert."""
    return Document(yaml_data(text, name), name, text)


_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]{0,300})(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_COMMENT_FOR_VALUE = re.compile(r"(?m)^[^#\n]*: +(#[^\s,}\]]+)(?=[,}\]]| *$)")
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_CHARACTERS = 64  # a long text counts as one value for each so many


def yaml_data(text: str, name: str) -> Any:
    """Plain values, with scalars left as text for the schema to convert, so that `NO` and `007` stay names.

    Values under `options` have no schema here, so they take the types that JSON would give them.
    """
    check_values(max(text.count(",") + text.count("- "), text.count(": ")), name)
    _refuse_error_values(text, name)
    try:
        return _Reader(text, name).document()
    except yaml.MarkedYAMLError as error:
        last = text.count("\n") + 1  # libyaml puts the end of the file on a line of its own
        line = f":{min(error.problem_mark.line + 1, last)}" if error.problem_mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"{name}{line}: not valid YAML: {cause}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from None


def _refuse_error_values(text: str, name: str) -> None:
    """`demand: #N/A` is valid YAML for a demand with no limit."""
    for comment in _COMMENT_FOR_VALUE.finditer(text) if " #" in text else ():
        if is_error_value(comment[1]) and comment[1].strip("#"):
            line = 1 + text.count("\n", 0, comment.start())
            raise InputError(f"{name}:{line}: {comment[1]} is a spreadsheet's error value; mend it, or quote a name")


def line_of(text: str, place: tuple[str | int, ...]) -> int | None:
    """The line of a place in YAML or JSON, or of the nearest one around it that the text has."""
    with suppress(yaml.YAMLError, UnicodeError, StopIteration):  # a little JSON is not YAML; it goes without a line
        events = yaml.parse(text.replace("\t", " "), _LOADER)
        label = value = next(event for event in events if isinstance(event, yaml.NodeEvent))
        for key in place:
            if not (isinstance(value, CollectionStartEvent) and (found := _find(events, value, key))):
                break
            label, value = found
        return _line(label)
    return None


def _find(events: Iterator[Any], start: yaml.Event, key: str | int) -> tuple[Any, Any] | None:
    """Move to the item under `key` in the collection that has just started. Returns its label and its value."""
    keyed = isinstance(start, MappingStartEvent)
    for number, label in enumerate(events):
        if isinstance(label, CollectionEndEvent):
            break
        value = next(events) if keyed else label
        if key == (getattr(label, "value", None) if keyed else number):
            return label, value
        depth = int(isinstance(value, CollectionStartEvent))
        while depth:
            event = next(events)
            depth += isinstance(event, CollectionStartEvent) - isinstance(event, CollectionEndEvent)
    return None


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Reader:
    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        # Each anchor's value (a scalar's event, since its type depends on the place), size and height.
        self._anchors: dict[str, tuple[Any, int, int] | None] = {}
        self._size = self._aliased = self._deepest = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (found := self._value(event, 1, False)) is not None:
                if data is not None:
                    raise self._error(event, "a second document starts here; keep one in a file")
                data = found
        return data

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._name}:{_line(event)}: {cause}")

    def _value(self, event: Any, depth: int, typed: bool) -> Any:
        self._size += 1
        if self._size > MAX_VALUES:
            raise self._error(event, TOO_MANY_VALUES)
        if type(event) is ScalarEvent:
            size = len(event.value) // _CHARACTERS
            self._size += size
            if event.anchor:
                self._anchors[event.anchor] = event, 1 + size, 0
            return _scalar(event, typed)
        if type(event) is AliasEvent:
            return self._alias(event, depth, typed)
        size, deepest, self._deepest = self._size, self._deepest, 0
        self._reach(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = None
        value: Any = self._mapping(depth, typed) if type(event) is MappingStartEvent else self._list(depth, typed)
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - size + 1, self._deepest - depth + 1
        self._deepest = max(deepest, self._deepest)
        return value

    def _reach(self, event: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(event, TOO_DEEP)
        self._deepest = max(self._deepest, depth)

    def _alias(self, event: Any, depth: int, typed: bool) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(event, f"not valid YAML: no anchor is called {event.anchor}")
        if (anchor := self._anchors[event.anchor]) is None:
            raise self._error(event, f"the alias {event.anchor} refers to itself")
        value, size, height = anchor
        self._reach(event, depth + height - 1)
        self._size += size - 1
        self._aliased += size
        if self._aliased > MAX_ALIASED:
            raise self._error(event, f"aliases expand to more values than the limit of {MAX_ALIASED:,}")
        return _scalar(value, typed) if isinstance(value, ScalarEvent) else value

    def _list(self, depth: int, typed: bool) -> list[Any]:
        items = []
        while not isinstance(event := next(self._events), CollectionEndEvent):
            items.append(self._value(event, depth + 1, typed))
        return items

    def _mapping(self, depth: int, typed: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), CollectionEndEvent):
            key = event.value if type(event) is ScalarEvent and not event.anchor else self._value(event, depth, False)
            if not isinstance(key, str):
                raise self._error(event, "a key must be a plain name")
            if key in own:
                raise self._error(event, f"the key {key} is given twice")
            value = self._value(next(self._events), depth + 1, typed or (depth == 1 and key == "options"))
            if key != "<<" or getattr(event, "style", None):
                own[key] = value
                continue
            for base in value if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise self._error(event, "<< must refer to a mapping")
                for inherited, setting in base.items():
                    merged.setdefault(inherited, setting)
        return merged | own if merged else own


def _scalar(event: ScalarEvent, typed: bool) -> Any:
    if event.implicit[0]:  # neither quoted nor tagged
        if event.value in _NULLS:
            return None
        if typed and _JSON_SCALAR.fullmatch(event.value):
            return json.loads(event.value)
    return event.value
