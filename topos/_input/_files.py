"""Reads a file as text, in whichever encoding it was saved.

A file is held as UTF-8 until its items have been counted, since as a string it can take four times the memory.
"""

from __future__ import annotations

import codecs
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from itertools import islice
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter._model import parse_number, parse_rate, parse_time, unit_kind
from fairmeter._policies import suggest
from fairmeter.topos._input._diagnostics import note
from fairmeter.topos._limits import MAX_BYTES

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip and xlsx, xls
_COMPRESSED = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh[1-9]1AY&SY)|(?P<lzma>\xfd7zXZ)")  # named by their modules
_FENCE = re.compile(rb"\s*?(```[\w+-]* *)\n")
_CHUNK = 2**20
_DECLARED = re.compile(rb"""\s*(?:#|//|<\?xml)[^\r\n]*?coding\s*[:=]\s*["']?([-\w]+)""")
_ADVICE = "save the file as UTF-8, or name its encoding in a first line such as `# encoding: cp1251`"


class MissingFileError(InputError):
    """A name stands for no file, nor for anything else that could take a file's place."""


def read_text(path: Path) -> str:
    """A file's text, with `\\n` for every kind of line end, and accents composed so that names compare equal."""
    return text_of(read_utf8(path))


def text_of(data: bytes) -> str:
    """What `read_utf8` returned, as text."""
    return unicodedata.normalize("NFC", data.decode())


def lines_of(data: bytes, first: int = 1) -> Iterator[str]:
    """The same text line by line, from the line with the number `first`."""
    return map(text_of, islice(io.BytesIO(data), first - 1, None))


def read_utf8(path: Path) -> bytes:
    """A file's text in UTF-8, unpacked, with `\\n` for every kind of line end and without a Markdown code fence."""
    data = _read(path)
    if data.startswith(_ARCHIVES):
        raise InputError(f"{path}: this is a workbook or an archive, not text; save it as .xlsx or CSV, or unpack it")
    data = _as_utf8(data, path)
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    data = data.rstrip(b"\0\x1a")
    for line_end in (b"\r\r\n", b"\r\n", b"\r"):
        data = data.replace(line_end, b"\n")
    if (zero := data.find(b"\0")) >= 0:
        raise InputError(f"{path}:{line_at(data, zero)}: this is not text: it holds a zero byte")
    if (fence := _FENCE.match(data)) and data[-100:].rstrip().endswith(b"\n```"):
        return data[: fence.start(1)] + data[fence.end(1) : data.rindex(b"```")]
    return data


def line_at(data: bytes, offset: int) -> int:
    """The number of the line that holds a byte."""
    return 1 + data.count(b"\n", 0, offset)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if packing := _COMPRESSED.match(file.peek(10)):
                data = _unpacked(file, str(packing.lastgroup), path)
            else:
                data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {MAX_BYTES // 2**20} MiB")
    return data


def _unpacked(file: io.BufferedReader, module: str, path: Path) -> bytes:
    library = import_module(module)
    try:
        with library.open(file) as unpacking:
            return bytes(unpacking.read(MAX_BYTES + 1))
    except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)) as error:
        raise InputError(f"{path}: cannot unpack it: {error}") from None


def _as_utf8(data: bytes, path: Path) -> bytes:
    if encoding := _marked(data):
        return _recoded(data, encoding, path)
    try:
        return _recoded(data, "utf-8", path)
    except InputError:
        if declared := _DECLARED.match(data[:400]):
            return _recoded(data, declared[1].decode(), path)
        if not data.decode(errors="ignore").isascii():
            raise  # some of it is UTF-8, which a code page would garble
    _check_western(data, path)
    return _recoded(data, "cp1252", path)


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    return None if 8 * abs(even - odd) <= len(data[:400]) else "utf-16-be" if even > odd else "utf-16-le"


def _recoded(data: bytes, encoding: str, path: Path) -> bytes:
    recoded, start = io.BytesIO(), 0
    try:
        b"a".decode(encoding, "ignore")  # refuses a codec such as hex, which makes no text
        decoder = codecs.getincrementaldecoder(encoding)()
        for start in range(0, len(data), _CHUNK):
            text = decoder.decode(data[start : start + _CHUNK], final=start + _CHUNK >= len(data))
            if encoding != "utf-8":
                recoded.write(text.encode())
    except UnicodeDecodeError as error:
        before = data[: start + error.start].decode(encoding if encoding.startswith("utf-") else "latin-1", "ignore")
        raise InputError(f"{path}:{_last_line(before)}: this is not {encoding.upper()} text; {_ADVICE}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{path}:1: unknown encoding {encoding!r}") from None
    return data if encoding == "utf-8" else recoded.getvalue()


def _check_western(data: bytes, path: Path) -> None:
    """Nothing marks a code page. Western text has few accents in a row; other scripts would come out as nonsense."""
    if foreign := re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        line = _last_line(data[: foreign.start()].decode("latin-1"))
        raise InputError(f"{path}:{line}: this is neither UTF-8 nor Windows-1252 text; {_ADVICE}")
    first = len(data) - len(data.lstrip(bytes(range(128))))
    word = re.findall(r"[a-zA-Z]*[^\0-\x7f]\w*", data[max(first - 20, 0) : first + 20].decode("cp1252"))[0]
    where = f"{path}:{_last_line(data[:first].decode())}"
    note(f"{where}: this is not UTF-8, so it is read as Windows-1252; if {word!r} is wrong, {_ADVICE}")


def _last_line(text: str) -> int:
    return 1 + max(text.count("\n"), text.count("\r"))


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
