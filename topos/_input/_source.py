"""A file, and the choices that say how to read it: `series.txt,line=12,unit=kbit/s`."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter._model import parse_number, parse_rate, parse_time, unit_kind
from fairmeter._policies import suggest
from fairmeter.topos._input._notes import note
from fairmeter.topos._input._text import read_utf8

WORKBOOKS = (".xlsx", ".xlsm")
_CHOICES = ("sheet", "line", "unit", "delay_unit", "directed", "top")
_PACKED = (".gz", ".bz2", ".xz")
_AMOUNT_IN_TIME = re.compile(r"([\d.]+) ?(bits?|bytes?) ?/ ?([\d.]*) ?(s|min|minutes?|h|hours?)", re.IGNORECASE)
_SECONDS = {"s": 1, "m": 60, "h": 3600}


@dataclass(frozen=True)
class Source:
    """A file to read. `unit` and `delay_unit` are for its bare numbers, whatever the file or its format says."""

    path: Path
    sheet: str | None = None
    line: int | None = None
    unit: str = ""
    delay_unit: str = ""
    directed: bool | None = None
    top: int | None = None
    chosen: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def find(cls, text: str, folder: Path) -> Source | None:
        """The file that `text` names, from `folder`, with the choices after its name. None if there is no such file."""
        parts = re.split(r",\s*(?=[\w-]+\s*=)", text)
        for name, settings in ((text, []), (parts[0].rstrip(), parts[1:])):
            path = folder / os.path.expanduser(name)
            if os.path.exists(path) and not os.path.isdir(path):
                choices = _choices(path, settings)
                return cls(path, **choices, chosen=tuple(choices))  # type: ignore[arg-type]
        return None

    @property
    def suffix(self) -> str:
        """The suffix in lower case; of a packed file, that of the file inside."""
        suffix = self.path.suffix.lower()
        return Path(self.path.stem).suffix.lower() if suffix in _PACKED else suffix

    @cached_property
    def data(self) -> bytes:
        """The text, in UTF-8."""
        return read_utf8(self.path)

    def allow(self, *choices: str) -> None:
        """Refuse any other choice, since it would have no effect."""
        for choice in self.chosen:
            if choice not in choices:
                others = f"it takes {', '.join(choices)}" if choices else "it takes no choices"
                raise InputError(f"{self.path}: {choice}= has no meaning for this file; {others}")

    def unit_for(self, kind: str, stated: str = "", where: str = "") -> str:
        """The unit of bare numbers of a `kind`, rate or time, for which the file has `stated` one at `where`."""
        chosen = self.unit if kind == "rate" else self.delay_unit
        if chosen and stated and not is_same_unit(chosen, stated):
            note(f"{where}: the file says {stated}, but the numbers are read as {chosen}, as chosen")
        return chosen or stated


def is_same_unit(one: str, other: str) -> bool:
    """Whether two spellings are of one unit."""
    kind = unit_kind(one)
    if kind != unit_kind(other) or kind not in ("rate", "time"):
        return one == other
    parse = parse_rate if kind == "rate" else parse_time
    return parse(f"1 {one}") == parse(f"1 {other}")


def rate_unit(text: str) -> str:
    """A unit as `with_unit` takes it, from a plain one or from an amount in a time, such as `100bytes/5min`."""
    if counted := _AMOUNT_IN_TIME.fullmatch(text):
        amount, what, count, time = counted.groups()
        bits = parse_number(amount) * (8 if what.lower().startswith("byte") else 1)
        seconds = parse_number(count or 1) * _SECONDS[time[0].lower()]
        if bits and seconds:
            return f"{bits / seconds!r} bit/s"
    if unit_kind(text) != "rate":
        raise InputError(f"expected a unit such as kbit/s, or an amount in a time such as 100bytes/5min, not {text!r}")
    return text


def _choices(path: Path, settings: list[str]) -> dict[str, object]:
    choices: dict[str, object] = {}
    for setting in settings:
        word, _, text = setting.partition("=")
        key = word.strip().lower().replace("-", "_")
        if key not in _CHOICES:
            raise InputError(f"{path}: unknown choice {word!r}; {suggest(key, _CHOICES)}")
        if key in choices:
            raise InputError(f"{path}: {key} is given twice")
        try:
            choices[key] = _value(key, text.strip())
        except InputError as error:
            raise InputError(f"{path}: {key}: {error}") from None
    return choices


def _value(key: str, text: str) -> object:
    if key == "unit":
        return rate_unit(text)
    if key == "delay_unit" and unit_kind(text) != "time":
        raise InputError(f"expected a unit of time, such as ms, not {text!r}")
    if key == "directed":
        if text.lower() not in ("true", "false"):
            raise InputError(f"expected true or false, not {text!r}")
        return text.lower() == "true"
    if key in ("line", "top"):
        if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise InputError(f"expected a whole number from 1 up, not {text!r}")
        return int(text)
    return text
