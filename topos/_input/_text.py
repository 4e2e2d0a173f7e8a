"""Reads a file as text, in whichever encoding it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._input._notes import note
from fairmeter.topos._limits import MAX_BYTES

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip and xlsx, xls, gzip
_DECLARED = re.compile(rb"""\s*(?:#|//|<\?xml)[^\r\n]*?coding\s*[:=]\s*["']?([-\w]+)""")
_ADVICE = "save the file as UTF-8, or name its encoding in a first line such as `# encoding: cp1251`"


def read_text(path: Path) -> str:
    """A file's text, with `\\n` for every kind of line end, and accents composed so that names compare equal."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith(_PACKED):
        raise InputError(f"{path}: this is a workbook or an archive, not text; save it as CSV, or unpack it")
    text = _decode(data, path).lstrip("\ufeff").rstrip("\0\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path}:{_last_line(text[: text.index(chr(0))])}: this is not text: it holds a zero byte")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes, path: Path) -> str:
    if encoding := _marked(data):
        return _decode_as(data, encoding, path)
    try:
        return data.decode()
    except UnicodeDecodeError:
        declared = _DECLARED.match(data[:400])
    if declared:
        return _decode_as(data, declared[1].decode(), path)
    if data.decode(errors="ignore").isascii():
        return _decode_western(data, path)
    return _decode_as(data, "utf-8", path)  # some of it is UTF-8, which a code page would garble


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    return None if 8 * abs(even - odd) <= len(data[:400]) else "utf-16-be" if even > odd else "utf-16-le"


def _decode_as(data: bytes, encoding: str, path: Path) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _last_line(data[: error.start].decode(encoding if encoding.startswith("utf") else "latin-1", "replace"))
        raise InputError(f"{path}:{line}: this is not {encoding.upper()} text; {_ADVICE}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{path}:1: unknown encoding {encoding!r}") from None


def _decode_western(data: bytes, path: Path) -> str:
    """Nothing marks a code page. Western text has few accents in a row; other scripts would come out as nonsense."""
    if foreign := re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        line = _last_line(data[: foreign.start()].decode("latin-1"))
        raise InputError(f"{path}:{line}: this is neither UTF-8 nor Windows-1252 text; {_ADVICE}")
    text = data.decode("cp1252")
    first = len(data) - len(data.lstrip(bytes(range(128))))
    word = re.findall(r"[a-zA-Z]*[^\0-\x7f]\w*", text[max(first - 20, 0) : first + 20])[0]
    where = f"{path}:{_last_line(text[:first])}"
    note(f"{where}: this is not UTF-8, so it is read as Windows-1252; if {word!r} is wrong, {_ADVICE}")
    return text


def _last_line(text: str) -> int:
    return 1 + max(text.count("\n"), text.count("\r"))
