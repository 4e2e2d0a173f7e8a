"""Parsing rates, times and sizes as people write them. Inside fairmeter they are Mbit/s, seconds and bytes."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Literal

from fairmeter._errors import InputError

BYTES_PER_MBIT = 125_000
MAX_PRIORITY = 10**9
MAX_SIZE = 10**18  # bytes

_QUANTITY = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))"
    r"(?:[eE](?P<exponent>[+-]?\d{1,4}))?"
    r" ?(?P<unit>\D*)"
)
_AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,500 is 1.5 or 1500, by country
_GROUPED_DIGITS = re.compile(r"\d{1,3}(?:[ '’]\d{3})+(?!\d)")  # 1 500 000

_PREFIXES = {"": -6, "k": -3, "kilo": -3, "m": 0, "meg": 0, "mega": 0, "g": 3, "gig": 3, "giga": 3, "t": 6, "tera": 6}
_PER_SECOND = ("", "s", "ps", "/s", "/sec", "/second", "psec")
_FRACTIONS = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}

# Each unit, normalized and in lower case, with the power of ten that converts it to Mbit/s or to seconds.
_RATE_UNITS = {
    prefix + bits + time: power
    for prefix, power in _PREFIXES.items()
    for bits in ("b", "bit", "bits")
    for time in _PER_SECOND
} | {**_PREFIXES, "": 0}
_TIME_UNITS = {
    prefix + second: power
    for prefix, power in _FRACTIONS.items()
    for second in ("s", "sec", "secs", "second", "seconds")
} | {"": 0}
# A capital B is a byte. MBPS is the exception: it is how Mbps looks in capitals, and no one writes bytes so.
_BYTES = re.compile(
    rf"(?![KMGT]BPS$)(?i:({'|'.join(_PREFIXES)}|[kmgt]i|kibi|mebi|gibi)((?-i:B)|bytes?|octets?)({'|'.join(_PER_SECOND)}))"
)
_BINARY = {
    prefix: 1024**power
    for power, name in enumerate(("kibi", "mebi", "gibi", "tebi"), 1)
    for prefix in (name, name[0] + "i")
}
_SIZE = re.compile(rf"(?i:({'|'.join([*_PREFIXES, *_BINARY])})(?:(?-i:B)|bytes?|octets?)?)")


def parse_rate(value: object) -> float:
    """Parse a rate into Mbit/s, from `10`, `10M`, `10Mbps`, `10 Mbit/s` or `1e7 bit/s`. Prefixes are decimal."""
    unit = _unit_of(value)
    if unit_kind(unit) == "bytes":
        raise InputError(f"the unit {unit!r} reads as bytes; give the rate in bits, such as 10 Mbit/s")
    return _parse(value, _RATE_UNITS, "a rate such as 10, 10M or 500 kbit/s")


def parse_time(value: object) -> float:
    """Parse a time into seconds, from `2`, `2s`, `2ms` or `50 microseconds`."""
    return _parse(value, _TIME_UNITS, "a time such as 2, 2s or 5ms")


@lru_cache(maxsize=256)
def unit_kind(unit: str) -> Literal["rate", "time", "bytes"] | None:
    """Say what a unit measures, however it is spelt. Returns None if it is no unit.

    >>> unit_kind("Gigabits per second"), unit_kind("MB/S"), unit_kind("MS"), unit_kind("km")
    ('rate', 'bytes', 'time', None)
    """
    normalized = _normalize_unit(unit)
    if not normalized:
        return None
    if _BYTES.fullmatch(normalized):
        return "bytes"
    if normalized.lower() in _RATE_UNITS:
        return "rate"
    if normalized.lower() in _TIME_UNITS:
        return "time"
    return None


@lru_cache(maxsize=256)
def _normalize_unit(unit: str) -> str:
    """Write a unit as one word, with a slash for `per`."""
    word = re.sub(r"\s|(?<=[a-zA-Z])[-_.]", "", unicodedata.normalize("NFKC", unit))
    return re.sub("(?i)per", "/", word)


def parse_number(value: object) -> float:
    """Parse a number that has no unit and is not negative."""
    return _parse(value, {"": 0}, "a number")


def parse_size(value: object) -> int:
    """Parse a number of bytes above zero, from `1500`, `5MB`, `64 KiB` or `1.5 gigabytes`.

    >>> parse_size("5 MB"), parse_size("2KiB")
    (5000000, 2048)
    """
    expected = "a size in bytes such as 1500, 5MB or 64KiB"
    unit = _normalize_unit(_unit_of(value))
    size_unit = _SIZE.fullmatch(unit)
    if not size_unit:
        is_bits_per_second = unit_kind(unit) == "rate" and re.search("/|ps$", unit.lower())
        if unit_kind(unit) == "bytes" or is_bits_per_second:
            raise InputError(f"{value} is a rate; expected {expected}")
        if unit_kind(re.sub("(?i)^([kmgt])i", r"\1", unit)) == "rate":
            raise InputError(f"the unit {unit!r} reads as bits; give the size in bytes, with a capital B, such as 5MB")
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    prefix = size_unit[1].lower()
    if prefix in _BINARY:
        amount: float = _parse(value, {unit.lower(): 0}, expected) * _BINARY[prefix]
    else:
        amount = _parse(value, {unit.lower(): _PREFIXES[prefix] - _PREFIXES[""]}, expected)
    if amount < 1 or (not prefix and amount % 1):
        raise InputError(f"must be a whole number of bytes above zero, not {value}")
    if amount > MAX_SIZE:
        raise InputError(f"{value} is too large")
    return round(amount)


def parse_loss(value: object) -> float:
    """Parse a loss into a share below 1, from `2%` or `0.02`."""
    share = _parse(value, {"": 0, "%": -2, "/cent": -2}, "a loss such as 2% or 0.02")
    if share >= 1:
        could_be_percent = str(value)[-1].isdigit() and share < 100
        hint = f"; a bare number is a share, so write {value}%" if could_be_percent else ""
        raise InputError(f"must be below 100%, not {value}{hint}")
    return share


def parse_priority(value: object) -> int:
    """Parse a priority, a whole number that may be negative, from `2`, `-1` or a spreadsheet's `2.0`."""
    match = re.fullmatch(r"([+-]?\d{1,10})([.,]0{1,2})?", str(value).strip().replace("−", "-"))
    if not match or abs(int(match[1])) > MAX_PRIORITY:
        raise InputError(f"expected a whole number within ±{MAX_PRIORITY:,}, where higher goes first, not {value!r}")
    return int(match[1])


def scaled_rate(rate: float | None, factor: float) -> float | None:
    """Multiply a rate that may be unstated."""
    return None if rate is None else rate * factor


def _match_quantity(value: object) -> re.Match[str] | None:
    """Split a value into digits, exponent and unit, after normalizing its spaces, minus sign and digit groups."""
    text = unicodedata.normalize("NFKC", str(value)).replace("−", "-")
    text = " ".join(text.split())
    grouped = _GROUPED_DIGITS.match(text)
    if grouped:
        text = re.sub(r"\D", "", grouped[0]) + text[grouped.end() :]
    return _QUANTITY.fullmatch(text)


def _unit_of(value: object) -> str:
    quantity = _match_quantity(value)
    return quantity["unit"] if quantity else ""


def _parse(value: object, units: dict[str, int], expected: str) -> float:
    """Parse a quantity. `units` gives each unit's power of ten, and `expected` describes a good value for errors."""
    quantity = _match_quantity(value)
    if not quantity:
        raise InputError(f"expected {expected}, not {value!r}")
    digits, exponent, unit = quantity.groups()
    power = units.get(_normalize_unit(unit).lower())
    if power is None:
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    if _AMBIGUOUS_COMMA.fullmatch(digits) and not exponent:
        raise InputError(f"{digits} is ambiguous; write {digits.replace(',', '')} or {digits.replace(',', '.')}")
    # Moving the exponent rounds once, so that every spelling of a quantity gives the same float.
    number = float(f"{digits.replace(',', '.')}e{int(exponent or 0) + power}")
    if number < 0:
        raise InputError(f"must not be negative, not {value}")
    if math.isinf(number):
        raise InputError(f"{value} is too large")
    return abs(number)  # so that -0 is 0
