"""Parse YAML and JSON into plain values that can be traced back to their lines.

Values carry no line numbers. When an error needs one, the text is parsed again as far as the error's place.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from yaml import AliasEvent, CollectionEndEvent, CollectionStartEvent, MappingStartEvent, ScalarEvent

from fairmeter._errors import InputError, Place
from fairmeter.topos._input._diagnostics import Location, is_error_value
from fairmeter.topos._input._files import MissingFileError, line_at
from fairmeter.topos._limits import MAX_ALIASED, MAX_DEPTH, MAX_VALUES, TOO_DEEP, too_many

_JSON_STRING = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
_JSON_COMMENT = r"//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)"
_TRAILING_COMMA = r",(?=\s*[\]}])"
_JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]{0,300})(\.[0-9]+)?([eE][+-]?[0-9]+)?")

_YAML_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_YAML_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_COMMENT_AS_VALUE = re.compile(r"(?m)^[^#\n]*: +(#[^\s,}\]]+)(?=[,}\]]| *$)")
_TAB_IN_INDENT = re.compile(r"[ -]*\t")
_CHARACTERS_PER_VALUE = 64  # a long scalar counts as several values


@dataclass(frozen=True)
class Document:
    """Plain `data`, with the `name` and the `text` of its file if it has one."""

    data: Any
    name: str = ""
    text: str = ""

    @property
    def folder(self) -> Path:
        """The folder to which the paths in this document are relative."""
        return Path(self.name).parent

    def locate(self, place: Place) -> Location:
        """Locate a place. If the file lacks it, the line is that of the nearest place around it."""
        return Location(self.name, _find_line(self.text, place), place)

    def error(self, place: Place, cause: object) -> InputError:
        """Make an error such as `x.yaml:7: flows[2].demand: cause`."""
        return self.locate(place).error(cause)

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """Give `place` to an `InputError` that is raised within."""
        try:
            yield
        except MissingFileError as error:
            location = self.locate(place)
            raise MissingFileError(error, file=location.file, line=location.line, place=location.place) from None
        except InputError as error:
            raise self.error(place, error) from None


class _JsonSyntaxError(InputError):
    """A text is not strict JSON."""


def parse_json(text: str, name: str) -> Document:
    """Parse strict JSON from the file `name`, refusing a repeated key."""

    def build_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            [(repeated, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"the key {repeated} is given twice", file=name)
        return mapping

    # The json module cannot be stopped part of the way, so the marks that start a value are counted instead.
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise InputError(too_many("values"), file=name)
    try:
        data = json.loads(text, object_pairs_hook=build_mapping)
    except json.JSONDecodeError as error:
        raise _JsonSyntaxError(f"not valid JSON: {error.msg}", file=name, line=error.lineno) from None
    except RecursionError:
        raise InputError(TOO_DEEP, file=name) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has too many digits", file=name) from None
    if _is_too_deep(data):
        raise InputError(TOO_DEEP, file=name)
    return Document(data, name, text)


def _is_too_deep(data: Any) -> bool:
    level = [data]
    for _ in range(MAX_DEPTH):
        children: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                children.extend(value.values())
            elif isinstance(value, list):
                children.extend(value)
        level = children
    return any(isinstance(value, dict | list) for value in level)


def parse_edited_json(text: str, name: str) -> Document:
    """Parse JSON in which a person may have left comments, or a comma after the last item."""
    try:
        return parse_json(text, name)
    except _JsonSyntaxError:
        pass
    text = _remove_outside_strings(_JSON_COMMENT, text)
    text = _remove_outside_strings(_TRAILING_COMMA, text)
    return parse_json(text, name)


def _remove_outside_strings(pattern: str, text: str) -> str:
    """Remove the matches of `pattern` that are not within a JSON string, keeping their line ends."""

    def replacement(match: re.Match[str]) -> str:
        if match["string"]:
            return match["string"]
        return "\n" * match[0].count("\n")

    return re.sub(f"(?P<string>{_JSON_STRING})|{pattern}", replacement, text, flags=re.DOTALL)


def parse_yaml(text: str, name: str) -> Document:
    """Parse YAML from the file `name`.

    Scalars are left as text for the schema to convert, so that `NO` and `007` stay names. Values under `options` have
    no schema here, so they take the types that JSON would give them.
    """
    _refuse_error_values(text, name)
    try:
        return Document(_YamlBuilder(text, name).build(), name, text)
    except yaml.MarkedYAMLError as error:
        line = None
        if error.problem_mark:
            # libyaml puts the end of the file on a line of its own.
            line = min(error.problem_mark.line + 1, line_at(text, len(text)))
        cause = ", ".join(filter(None, [error.context, error.problem]))
        if line and _TAB_IN_INDENT.match(text.split("\n", line)[line - 1]):
            cause = "this line has a tab; indent with spaces"
        raise InputError(f"not valid YAML: {cause}", file=name, line=line) from None
    except yaml.reader.ReaderError as error:
        raise InputError(f"not valid YAML: unacceptable character: {error.reason}", file=name) from None
    except UnicodeError as error:
        raise InputError(f"not valid YAML: {error}", file=name) from None


def _refuse_error_values(text: str, name: str) -> None:
    """Refuse `demand: #N/A`, which YAML would read as a comment, and so as a demand with no limit."""
    if " #" not in text:
        return
    for match in _COMMENT_AS_VALUE.finditer(text):
        comment = match[1]
        if is_error_value(comment) and comment.strip("#"):
            cause = f"{comment} is a spreadsheet's error value; correct it, or quote a name"
            raise InputError(cause, file=name, line=line_at(text, match.start()))


def _find_line(text: str, place: Place) -> int | None:
    """Find the line of a place in YAML or JSON, or of the nearest place around it that the text has."""
    try:
        events = yaml.parse(text.replace("\t", " "), _YAML_LOADER)
        start = value = next(event for event in events if isinstance(event, yaml.NodeEvent))
        for key in place:
            item = _find_item(events, value, key)
            if item is None:
                break
            start, value = item
    except (yaml.YAMLError, UnicodeError, StopIteration):  # there is no text, or it is JSON that is not also YAML
        return None
    return _line_of(start)


def _find_item(events: Iterator[Any], parent: yaml.Event, key: str | int) -> tuple[Any, Any] | None:
    """Advance to the item under `key` in the collection that `parent` opens.

    Return the item's first event, which in a mapping is its key, and the first event of its value.
    """
    if not isinstance(parent, CollectionStartEvent):
        return None
    for index, start in enumerate(events):
        if isinstance(start, CollectionEndEvent):
            break
        if isinstance(parent, MappingStartEvent):
            value = next(events)
            is_wanted = key == getattr(start, "value", None)
        else:
            value = start
            is_wanted = key == index
        if is_wanted:
            return start, value
        if isinstance(value, CollectionStartEvent):
            _skip_collection(events)
    return None


def _skip_collection(events: Iterator[Any]) -> None:
    depth = 1
    while depth:
        event = next(events)
        if isinstance(event, CollectionStartEvent):
            depth += 1
        elif isinstance(event, CollectionEndEvent):
            depth -= 1


def _line_of(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Anchor(NamedTuple):
    """What an alias expands to. A scalar is kept as its event, since its type depends on where the alias stands."""

    value: Any
    size: int  # values
    height: int  # levels of nesting


class _YamlBuilder:
    """Builds values from the YAML parser's events, within the limits on size, depth and aliases.

    In its methods, `typed` says whether scalars take JSON's types.
    """

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._events: Iterator[Any] = yaml.parse(text, _YAML_LOADER)
        self._anchors: dict[str, _Anchor | None] = {}  # None while the anchor's collection is still open
        self._size = 0  # values so far, with aliases expanded
        self._aliased_size = 0  # those of them that came from aliases
        self._max_depth = 0  # within the innermost open collection

    def build(self) -> Any:
        """Build the file's one document. Empty documents are skipped."""
        data = None
        for event in self._events:
            if not isinstance(event, yaml.NodeEvent):
                continue
            value = self._value(event, depth=1, typed=False)
            if value is None:
                continue
            if data is not None:
                raise self._error(event, "a second document starts here; keep one in a file")
            data = value
        return data

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(cause, file=self._name, line=_line_of(event))

    def _value(self, event: Any, depth: int, typed: bool) -> Any:
        self._size += 1
        if self._size > MAX_VALUES:
            raise self._error(event, too_many("values"))
        if isinstance(event, ScalarEvent):
            extra_size = len(event.value) // _CHARACTERS_PER_VALUE
            self._size += extra_size
            if event.anchor:
                self._anchors[event.anchor] = _Anchor(event, size=1 + extra_size, height=0)
            return _scalar(event, typed)
        if isinstance(event, AliasEvent):
            return self._alias(event, depth, typed)
        return self._collection(event, depth, typed)

    def _collection(self, event: Any, depth: int, typed: bool) -> Any:
        size_before = self._size - 1
        outer_max_depth = self._max_depth
        self._max_depth = 0
        self._record_depth(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = None
        value = self._mapping(depth, typed) if isinstance(event, MappingStartEvent) else self._list(depth, typed)
        if event.anchor:
            height = self._max_depth - depth + 1
            self._anchors[event.anchor] = _Anchor(value, size=self._size - size_before, height=height)
        self._max_depth = max(outer_max_depth, self._max_depth)
        return value

    def _record_depth(self, event: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(event, TOO_DEEP)
        self._max_depth = max(self._max_depth, depth)

    def _alias(self, event: Any, depth: int, typed: bool) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(event, f"not valid YAML: no anchor is called {event.anchor}")
        anchor = self._anchors[event.anchor]
        if anchor is None:
            raise self._error(event, f"the alias {event.anchor} refers to itself")
        self._record_depth(event, depth + anchor.height - 1)
        self._size += anchor.size - 1  # the alias itself is counted already
        self._aliased_size += anchor.size
        if self._aliased_size > MAX_ALIASED:
            raise self._error(event, f"aliases expand to more values than the limit of {MAX_ALIASED:,}")
        return _scalar(anchor.value, typed) if isinstance(anchor.value, ScalarEvent) else anchor.value

    def _list(self, depth: int, typed: bool) -> list[Any]:
        items = []
        for event in self._events:
            if isinstance(event, CollectionEndEvent):
                break
            items.append(self._value(event, depth + 1, typed))
        return items

    def _mapping(self, depth: int, typed: bool) -> dict[str, Any]:
        stated: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for event in self._events:
            if isinstance(event, CollectionEndEvent):
                break
            key = self._key(event, depth)
            if key in stated:
                raise self._error(event, f"the key {key} is given twice")
            is_options = depth == 1 and key == "options"
            value = self._value(next(self._events), depth + 1, typed or is_options)
            if key == "<<" and not getattr(event, "style", None):  # in quotes, it is an ordinary key
                self._merge(event, value, inherited)
            else:
                stated[key] = value
        return inherited | stated if inherited else stated

    def _key(self, event: Any, depth: int) -> str:
        if isinstance(event, ScalarEvent) and not event.anchor:
            return event.value
        key = self._value(event, depth, typed=False)
        if not isinstance(key, str):
            raise self._error(event, "a key must be a plain name")
        return key

    def _merge(self, event: Any, merged: Any, inherited: dict[str, Any]) -> None:
        """Add the mapping or mappings under a `<<` key to `inherited`. The first value for a key wins."""
        bases = merged if isinstance(merged, list) else [merged]
        for base in bases:
            if not isinstance(base, dict):
                raise self._error(event, "<< must refer to a mapping")
            for key, value in base.items():
                inherited.setdefault(key, value)


def _scalar(event: ScalarEvent, typed: bool) -> Any:
    is_plain = event.implicit[0]  # neither quoted nor tagged
    if is_plain and event.value in _YAML_NULLS:
        return None
    if is_plain and typed and _JSON_SCALAR.fullmatch(event.value):
        return json.loads(event.value)
    return event.value
