"""YAML and JSON as plain values that can be traced back to their lines."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from fairmeter._errors import InputError

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""

_JSON_SCALAR = re.compile(r"true|false|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?")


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
        field = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).removeprefix(".")
        return InputError(": ".join(filter(None, [self.locate(place), field, str(cause)])))

    def locate(self, place: Place) -> str:
        """The file and line of a place, or of the nearest one around it that the file has."""
        node = None
        with suppress(yaml.YAMLError):  # a little JSON is not YAML; it goes without a line
            node = yaml.compose(self.text.replace("\t", " "), yaml.SafeLoader)
        if node is None:
            return self.name
        line = node.start_mark.line
        for key in place:
            if isinstance(node, yaml.SequenceNode) and isinstance(key, int):
                label = node = node.value[key]
            elif isinstance(node, yaml.MappingNode) and (own := [p for p in node.value if p[0].value == key]):
                label, node = own[0]
            else:
                break
            line = label.start_mark.line
        return f"{self.name}:{line + 1}"


def parse_json(text: str, name: str) -> Document:
    """Read JSON, refusing a repeated key."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{name}: the key {key} is given twice")
            found[key] = value
        return found

    try:
        return Document(json.loads(text, object_pairs_hook=mapping), name, text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}:{error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: it is nested too deeply") from None


def parse_yaml(text: str, name: str) -> Document:
    """Read YAML, leaving scalars as text for the schema to convert, so that `NO` and `007` stay names.

    Values under `options` have no schema here, so they take the types that JSON would give them.
    """

    def plain(node: yaml.Node, place: Place) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*place, number)) for number, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return mapping(node, place)
        if node.tag.endswith(":null"):
            return None
        typed = place[:1] == ("options",) and isinstance(node, yaml.ScalarNode) and not node.style
        return json.loads(node.value) if typed and _JSON_SCALAR.fullmatch(node.value) else node.value

    def mapping(node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            where = f"{name}:{key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a plain name")
            if key.tag.endswith(":merge"):
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(base, yaml.MappingNode):
                        raise InputError(f"{where}: << must refer to a mapping")
                    merged = mapping(base, place) | merged
            elif key.value in own:
                raise InputError(f"{where}: the key {key.value} is given twice")
            else:
                own[key.value] = plain(value, (*place, key.value))
        return merged | own

    try:
        root = yaml.compose(text, yaml.SafeLoader)
        return Document(None if root is None else plain(root, ()), name, text)
    except yaml.MarkedYAMLError as error:
        line = f":{error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"{name}{line}: not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{name}: it is nested too deeply, or an alias refers to itself") from None
