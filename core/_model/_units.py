"""Rates and times as people write them. Inside fairmeter they are Mbit/s and seconds."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Literal

from fairmeter._errors import InputError
from fairmeter._model._flow import MOST_PRIORITY, MOST_SIZE

BYTES_PER_MBIT = 125_000

_QUANTITY = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eE]([+-]?\d{1,4}))? ?(\D*)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED = re.compile(r"\d{1,3}(?:[ '’]\d{3})+(?!\d)")

_PREFIXES = {"": -6, "k": -3, "kilo": -3, "m": 0, "meg": 0, "mega": 0, "g": 3, "gig": 3, "giga": 3, "t": 6, "tera": 6}
_EACH_SECOND = ("", "s", "ps", "/s", "/sec", "/second", "psec")
_FRACTIONS = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}

# Each unit, in lower case and as `_joined` writes it, as a power of ten of ours.
_RATE_UNITS = {
    prefix + bits + time: power
    for prefix, power in _PREFIXES.items()
    for bits in ("b", "bit", "bits")
    for time in _EACH_SECOND
} | {**_PREFIXES, "": 0}
_TIME_UNITS = {
    prefix + second: power
    for prefix, power in _FRACTIONS.items()
    for second in ("s", "sec", "secs", "second", "seconds")
} | {"": 0}
# A capital B is a byte. MBPS is the exception: it is how Mbps looks in capitals, and no one writes bytes so.
_BYTES = re.compile(
    rf"(?![KMGT]BPS$)(?i:({'|'.join(_PREFIXES)}|[kmgt]i|kibi|mebi|gibi)((?-i:B)|bytes?|octets?)({'|'.join(_EACH_SECOND)}))"
)
_BINARY = {
    prefix: 1024**power
    for power, name in enumerate(("kibi", "mebi", "gibi", "tebi"), 1)
    for prefix in (name, name[0] + "i")
}
_SIZE = re.compile(rf"(?i:({'|'.join([*_PREFIXES, *_BINARY])})(?:(?-i:B)|bytes?|octets?)?)")


def parse_rate(value: object) -> float:
    """A rate in Mbit/s, from `10`, `10M`, `10Mbps`, `10 Mbit/s` or `1e7 bit/s`. Prefixes are decimal."""
    if (match := _match(value)) and match[3] and unit_kind(match[3]) == "bytes":
        raise InputError(f"the unit {match[3]!r} reads as bytes; give the rate in bits, such as 10 Mbit/s")
    return _parse(value, _RATE_UNITS, "a rate such as 10, 10M or 500 kbit/s")


def parse_time(value: object) -> float:
    """A time in seconds, from `2`, `2s`, `2ms` or `50 microseconds`."""
    return _parse(value, _TIME_UNITS, "a time such as 2, 2s or 5ms")


@lru_cache(maxsize=256)
def unit_kind(unit: str) -> Literal["rate", "time", "bytes"] | None:
    """What a unit measures, however it is spelt. None if it is no unit.

    >>> unit_kind("Gigabits per second"), unit_kind("MB/S"), unit_kind("MS"), unit_kind("km")
    ('rate', 'bytes', 'time', None)
    """
    if not (joined := _joined(unit)):
        return None
    if _BYTES.fullmatch(joined):
        return "bytes"
    if joined.lower() in _RATE_UNITS:
        return "rate"
    return "time" if joined.lower() in _TIME_UNITS else None


@lru_cache(maxsize=256)
def _joined(unit: str) -> str:
    """A unit as one word, with a slash for `per`."""
    word = re.sub(r"\s|(?<=[a-zA-Z])[-_.]", "", unicodedata.normalize("NFKC", unit))
    return re.sub("(?i)per", "/", word)


def parse_number(value: object) -> float:
    """A number that has no unit and is not negative."""
    return _parse(value, {"": 0}, "a number")


def parse_size(value: object) -> int:
    """A number of bytes above zero, from `1500`, `5MB`, `64 KiB` or `1.5 gigabytes`.

    >>> parse_size("5 MB"), parse_size("2KiB")
    (5000000, 2048)
    """
    expected = "a size in bytes such as 1500, 5MB or 64KiB"
    unit = _joined(match[3]) if (match := _match(value)) else ""
    if not (size := _SIZE.fullmatch(unit)):
        if unit_kind(unit) == "bytes" or (unit_kind(unit) == "rate" and re.search("/|ps$", unit.lower())):
            raise InputError(f"{value} is a rate; expected {expected}")
        if unit_kind(re.sub("(?i)^([kmgt])i", r"\1", unit)) == "rate":
            raise InputError(f"the unit {unit!r} reads as bits; give the size in bytes, with a capital B, such as 5MB")
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    prefix = size[1].lower()
    amount: float = _parse(value, {unit.lower(): _PREFIXES.get(prefix, -6) + 6}, expected) * _BINARY.get(prefix, 1)
    if amount < 1 or (not prefix and amount % 1):
        raise InputError(f"must be a whole number of bytes above zero, not {value}")
    if amount > MOST_SIZE:
        raise InputError(f"{value} is too large")
    return round(amount)


def parse_loss(value: object) -> float:
    """A share below 1, from `2%` or `0.02`."""
    share = _parse(value, {"": 0, "%": -2, "/cent": -2}, "a loss such as 2% or 0.02")
    if share >= 1:
        hint = f"; a bare number is a share, so write {value}%" if str(value)[-1].isdigit() and share < 100 else ""
        raise InputError(f"must be below 100%, not {value}{hint}")
    return share


def parse_priority(value: object) -> int:
    """A whole number, which may be negative, from `2`, `-1` or a spreadsheet's `2.0`."""
    match = re.fullmatch(r"([+-]?\d{1,10})([.,]0{1,2})?", str(value).strip().replace("−", "-"))
    if not match or abs(int(match[1])) > MOST_PRIORITY:
        raise InputError(f"expected a whole number within ±{MOST_PRIORITY:,}, where higher goes first, not {value!r}")
    return int(match[1])


def _match(value: object) -> re.Match[str] | None:
    text = " ".join(unicodedata.normalize("NFKC", str(value)).replace("−", "-").split())
    if spaced := _SPACED.match(text):
        text = re.sub(r"\D", "", spaced[0]) + text[spaced.end() :]
    return _QUANTITY.fullmatch(text)


def _parse(value: object, units: dict[str, int], expected: str) -> float:
    match = _match(value)
    if not match:
        raise InputError(f"expected {expected}, not {value!r}")
    digits, exponent, unit = match.groups()
    if (power := units.get(_joined(unit).lower())) is None:
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    if _THOUSANDS.fullmatch(digits) and not exponent:
        raise InputError(f"{digits} is ambiguous; write {digits.replace(',', '')} or {digits.replace(',', '.')}")
    # Moving the exponent rounds once, so that every spelling of a quantity gives the same float.
    number = float(f"{digits.replace(',', '.')}e{int(exponent or 0) + power}")
    if number < 0:
        raise InputError(f"must not be negative, not {value}")
    if math.isinf(number):
        raise InputError(f"{value} is too large")
    return abs(number)
