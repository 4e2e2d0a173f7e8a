"""Read a file as text, and parse the choices that follow its name, as in `series.txt,line=12,unit=kbit/s`."""

from __future__ import annotations

import io
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer

from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter._units import parse_number, parse_rate, parse_time, unit_kind
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._limits import MAX_BYTES, MAX_SERIES_BYTES, MAX_VALUES, MIN_STEP, too_many

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
ARRAY_SUFFIXES = (".npy", ".npz")
PICKLE_REFUSAL = (
    "this is a pickle, which can run code and so is never loaded; "
    "save a matrix of plain numbers with numpy.save, or a graph with networkx.write_graphml"
)
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
SERIES_CHOICES = ("step", "first", "last", "every")
_CHOICES = ("sheet", "line", "unit", "delay_unit", "directed", "top", *SERIES_CHOICES)

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
_ARCHIVE_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip and xlsx; xls
_PICKLE_MAGIC = re.compile(rb"\x80[\x02-\x05]")  # with the protocol's number
# Each group has the name of the module that decompresses it.
_COMPRESSION_MAGIC = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9]1AY&SY)|(?P<lzma>\xfd7zXZ)")
_CODE_FENCE = re.compile(r"\s*?(```[\w+-]* *)\n")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_NON_ASCII_WORD = re.compile(r"[a-zA-Z]{0,20}[^\0-\x7f]\w{0,20}")

_AMOUNT_PER_TIME = re.compile(r"([\d.]+) ?(bits?|bytes?) ?/ ?([\d.]*) ?(s|min|minutes?|h|hours?)", re.IGNORECASE)
_MINUTES_OR_HOURS = re.compile(r"([\d.]+) ?(min|h)")
_SECONDS_BY_INITIAL = {"s": 1, "m": 60, "h": 3600}


class MissingFileError(InputError):
    """A name stands for no file, nor for anything that could take a file's place, such as a generator."""


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a file as text, decompressing it if need be.

    Every line end becomes `\\n`, accents are composed so that names compare equal, and a Markdown code fence around the
    whole text is dropped.
    """
    file = str(path)
    data = read_bytes(path, max_bytes)
    if data.startswith(_ARCHIVE_MAGIC):
        raise InputError("this is a workbook or an archive, not text; save it as .xlsx or CSV, or unpack it", file=file)

    # A few names among numbers are too little to tell encodings apart by statistics. With a sample of one byte and no
    # threshold, the first encoding that is valid for the whole file wins: that of a byte-order mark, UTF-8, cp1252.
    decoded = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, steps=1, chunk_size=1, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if decoded is None:
        raise InputError("this is neither UTF-8 nor Windows-1252 text; save the file as UTF-8", file=file)

    text = str(decoded).lstrip("\ufeff").rstrip("\0\x1a")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    if "\0" in text:
        cause = "this is not text: it holds a zero byte; save the file as UTF-8"
        raise InputError(cause, file=file, line=line_at(text, text.index("\0")))
    if decoded.encoding == "cp1252" and (word := _NON_ASCII_WORD.search(text)):
        Location(file, line_at(text, word.start())).note(
            f"this is not UTF-8, so it is read as Windows-1252; if {word[0]!r} is wrong, save the file as UTF-8"
        )
    return unicodedata.normalize("NFC", _strip_code_fence(text))


def line_at(text: str, offset: int) -> int:
    """Find the number of the line that holds the character at `offset`."""
    return 1 + text.count("\n", 0, offset)


def _strip_code_fence(text: str) -> str:
    """Remove a Markdown code fence, keeping the numbers of the lines within it."""
    opening = _CODE_FENCE.match(text)
    if opening and text.rstrip().endswith("\n```"):
        return text[: opening.start(1)] + text[opening.end(1) : text.rindex("```")]
    return text


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    """Read a file within the limit on size, decompressing it if need be. Refuse a pickle."""
    try:
        with path.open("rb") as file:
            magic = _COMPRESSION_MAGIC.match(file.peek(10))
            data = _decompress(file, str(magic.lastgroup), path, max_bytes) if magic else file.read(max_bytes + 1)
    except OSError as error:
        error_class = MissingFileError if isinstance(error, FileNotFoundError) else InputError
        raise error_class(f"cannot read it: {error.strerror}", file=str(path)) from None
    if len(data) > max_bytes:
        raise InputError(f"it is larger than the limit of {max_bytes // 2**20} MiB", file=str(path))
    if _PICKLE_MAGIC.match(data):
        raise InputError(PICKLE_REFUSAL, file=str(path))
    return data


def _decompress(file: io.BufferedReader, module_name: str, path: Path, max_bytes: int) -> bytes:
    module = import_module(module_name)  # Python may be built without bz2 or lzma
    try:
        with module.open(file) as stream:
            return bytes(stream.read(max_bytes + 1))
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise InputError(f"cannot unpack it: {error}", file=str(path)) from None


@dataclass(frozen=True)
class Source:
    """A file, with the user's choices of how to read it. `chosen` names those that were given.

    `unit` and `delay_unit` apply to bare numbers, and override what the file or its format says.
    With a `step`, in seconds, it is a series, and may be a folder. `first`, `last` and `every` count its matrices.
    """

    path: Path
    sheet: str | None = None
    line: int | None = None
    unit: str = ""
    delay_unit: str = ""
    directed: bool | None = None
    top: int | None = None
    step: float | None = None
    first: int = 1
    last: int | None = None
    every: int = 1
    chosen: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def find(
        cls, text: str, folder: Path, parse_unit: Callable[[str], str] | None = None, *, step: float | None = None
    ) -> Source | None:
        """Find the file that `text` names, relative to `folder`, with its choices. Return None if there is none.

        `parse_unit` checks the choice `unit=` for a file whose numbers are not rates. `step` stands for that choice.
        """
        name, *settings = re.split(r",\s*(?=[\w-]+\s*=)", text)
        whole_path = folder / os.path.expanduser(text)  # a file's name may itself hold a comma
        if is_file(whole_path):
            return cls(whole_path, step=step)
        path = folder / os.path.expanduser(name.rstrip())
        if step is not None:
            settings.append(f"step={step!r}")
        is_series = any(setting.lower().startswith("step") for setting in settings)
        if not (is_file(path) or (is_series and name and os.path.isdir(path))):
            return None
        choices = _parse_choices(path, settings, parse_unit or parse_rate_unit)
        return cls(path, **choices, chosen=tuple(choices))

    @property
    def suffix(self) -> str:
        """The suffix in lower case. For a compressed file, that of the file inside."""
        suffix = self.path.suffix.lower()
        return Path(self.path.stem).suffix.lower() if suffix in _COMPRESSED_SUFFIXES else suffix

    @cached_property
    def text(self) -> str:
        return read_text(self.path, self.max_bytes)

    @property
    def max_bytes(self) -> int:
        return MAX_BYTES if self.step is None else MAX_SERIES_BYTES

    def absolute_name(self) -> str:
        """Name the file from any folder, with its choices other than `step=`."""
        choices = [f"{choice}={getattr(self, choice)}" for choice in self.chosen if choice != "step"]
        return ",".join([os.path.abspath(self.path), *choices])

    def lines(self, first: int = 1) -> Iterator[tuple[int, str]]:
        """Yield each line's number and text, with its line end, from line `first` on."""
        for number, line in enumerate(islice(_LINE.finditer(self.text), first - 1, None), first):
            if number > MAX_VALUES:
                raise self.at(number).error(too_many("values"))
            yield number, line[0]

    def at(self, line: int | None = None) -> Location:
        """Locate a line, or the whole file."""
        return Location(str(self.path), line)

    def allow(self, *choices: str) -> None:
        """Refuse any other choice, since it would have no effect."""
        for choice in self.chosen:
            if choice not in choices:
                allowed = ", ".join(choices) if choices else "no choices"
                raise self.at().error(f"{choice}= has no meaning for this file; it takes {allowed}")

    def unit_for(self, kind: str, stated: str, location: Location) -> str:
        """Choose the unit of bare numbers: the user's, or else the one that the file has `stated` at `location`.

        `kind` is "rate" or "time".
        """
        chosen = self.unit if kind == "rate" else self.delay_unit
        if chosen and stated and not is_same_unit(chosen, stated):
            location.note(f"the file says {stated}, but the numbers are read as {chosen}, as chosen")
        return chosen or stated


def is_file(path: str | Path) -> bool:
    """Tell whether a path can be read as a file. A pipe can."""
    return os.path.exists(path) and not os.path.isdir(path)


def is_same_unit(one: str, other: str) -> bool:
    """Tell whether two spellings stand for one unit."""
    kind = unit_kind(one)
    if kind != unit_kind(other) or kind not in ("rate", "time"):
        return one == other
    parse = parse_rate if kind == "rate" else parse_time
    return parse(f"1 {one}") == parse(f"1 {other}")


def parse_rate_unit(text: str) -> str:
    """Check a unit of rate. An amount per time, such as `100bytes/5min`, becomes a multiple of bit/s."""
    if match := _AMOUNT_PER_TIME.fullmatch(text):
        amount, amount_unit, duration, time_unit = match.groups()
        bits = parse_number(amount)
        if amount_unit.lower().startswith("byte"):
            bits *= 8
        seconds = _SECONDS_BY_INITIAL[time_unit[0].lower()] * parse_number(duration if duration else 1)
        if bits and seconds:
            return f"{bits / seconds!r} bit/s"
    if unit_kind(text) != "rate":
        raise InputError(f"expected a unit such as kbit/s, or an amount in a time such as 100bytes/5min, not {text!r}")
    return text


def _parse_choices(path: Path, settings: list[str], parse_unit: Callable[[str], str]) -> dict[str, Any]:
    """Parse settings such as `unit=kbit/s` into the fields of a `Source`."""
    choices: dict[str, Any] = {}
    for setting in settings:
        word, _, text = setting.partition("=")
        key = word.strip().lower().replace("-", "_")
        if key not in _CHOICES:
            raise InputError(f"unknown choice {word!r}; {suggest(key, _CHOICES)}", file=str(path))
        if key in choices:
            raise InputError(f"{key} is given twice", file=str(path))
        try:
            choices[key] = parse_unit(text.strip()) if key == "unit" else _parse_choice(key, text.strip())
        except InputError as error:
            raise InputError(error, file=str(path), place=(key,)) from None
    return choices


def _parse_choice(key: str, text: str) -> object:
    if key == "delay_unit" and unit_kind(text) != "time":
        raise InputError(f"expected a unit of time, such as ms, not {text!r}")
    if key == "directed":
        if text.lower() not in ("true", "false"):
            raise InputError(f"expected true or false, not {text!r}")
        return text.lower() == "true"
    if key == "step":
        long_time = _MINUTES_OR_HOURS.fullmatch(text)
        seconds = parse_number(long_time[1]) * _SECONDS_BY_INITIAL[long_time[2][0]] if long_time else parse_time(text)
        if seconds < MIN_STEP:
            raise InputError(f"expected a time of at least 1ms, such as 3s, not {text!r}")
        return seconds
    if key in ("line", "top", "first", "last", "every"):
        if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise InputError(f"expected a whole number from 1 up, not {text!r}")
        return int(text)
    return text
