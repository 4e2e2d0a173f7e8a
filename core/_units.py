"""Rates and times as people write them. Inside fairmeter they are Mbit/s and seconds."""

import math
import re
import unicodedata

from fairmeter._errors import InputError

_QUANTITY = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eE]([+-]?\d{1,4}))? ?(\D*)")
_BYTES = re.compile(r"[kKmMgGtT]?i?(B|Bps|B/s(ec)?|[bB]ytes?(/s(ec)?)?)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED = re.compile(r"\d{1,3}(?:[ '’]\d{3})+(?!\d)")

# Each unit as a power of ten of ours.
RATE_UNITS = {
    prefix + bits: power
    for prefix, power in {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}.items()
    for bits in ("", "b", "bps", "b/s", "b/sec", "bit", "bits", "bitps", "bit/s", "bits/s", "bit/sec", "bits/sec")
} | {"": 0}
TIME_UNITS = {"": 0, "s": 0, "sec": 0, "seconds": 0, "ms": -3, "msec": -3, "us": -6, "usec": -6, "μs": -6, "ns": -9}


def parse_rate(value: object) -> float:
    """A rate in Mbit/s, from `10`, `10M`, `10Mbps`, `10 Mbit/s` or `1e7 bit/s`. Prefixes are decimal."""
    if (match := _match(value)) and _BYTES.fullmatch(match[3]):
        raise InputError(f"the unit {match[3]!r} reads as bytes; give the rate in bits, such as 10 Mbit/s")
    return _parse(value, RATE_UNITS, "a rate such as 10, 10M or 500 kbit/s")


def parse_time(value: object) -> float:
    """A time in seconds, from `2`, `2s`, `2ms` or `50 us`."""
    return _parse(value, TIME_UNITS, "a time such as 2, 2s or 5ms")


def parse_number(value: object) -> float:
    """A number that has no unit and is not negative."""
    return _parse(value, {"": 0}, "a number")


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
    if unit.lower() not in units:
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    if _THOUSANDS.fullmatch(digits) and not exponent:
        raise InputError(f"{digits} is ambiguous; write {digits.replace(',', '')} or {digits.replace(',', '.')}")
    # Moving the exponent rounds once, so that every spelling of a quantity gives the same float.
    number = float(f"{digits.replace(',', '.')}e{int(exponent or 0) + units[unit.lower()]}")
    if number < 0:
        raise InputError(f"must not be negative, not {value}")
    if math.isinf(number):
        raise InputError(f"{value} is too large")
    return abs(number)
