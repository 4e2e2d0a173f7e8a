"""YAML and JSON as plain values that can be traced back to their lines."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fairmeter._errors import InputError, Place
from fairmeter.topos._input._text import MissingFileError
from fairmeter.topos._input._yaml import line_of, yaml_data
from fairmeter.topos._limits import MAX_DEPTH, TOO_DEEP, check_values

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
