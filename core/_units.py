"""Rates and times as people write them. Inside fairmeter they are Mbit/s and seconds."""

import math
import re

from fairmeter._errors import InputError

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d{1,4}))?\s*(\D*)")
_BYTES = re.compile(r"[kKmMgGtT]?i?(B|Bps|B/s|[bB]ytes?(/s)?)")

# Each unit as a power of ten of ours.
_RATE_UNITS = {
    prefix + bits: power
    for prefix, power in {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}.items()
    for bits in ("", "b", "bps", "b/s", "bit", "bits", "bit/s", "bits/s", "bit/sec", "bits/sec")
} | {"": 0}
_TIME_UNITS = {"": 0, "s": 0, "sec": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9}


def parse_rate(value: object) -> float:
    """A rate in Mbit/s, from `10`, `10M`, `10Mbps`, `10 Mbit/s` or `1e7 bit/s`. Prefixes are decimal."""
    if (match := _QUANTITY.fullmatch(str(value).strip())) and _BYTES.fullmatch(match[3]):
        raise InputError(f"the unit {match[3]!r} reads as bytes; give the rate in bits, such as 10 Mbit/s")
    return _parse(value, _RATE_UNITS, "a rate such as 10, 10M or 500 kbit/s")


def parse_time(value: object) -> float:
    """A time in seconds, from `2`, `2s`, `2ms` or `50 us`."""
    return _parse(value, _TIME_UNITS, "a time such as 2, 2s or 5ms")


def _parse(value: object, units: dict[str, int], expected: str) -> float:
    match = _QUANTITY.fullmatch(str(value).strip())
    if not match:
        raise InputError(f"expected {expected}, not {value!r}")
    digits, exponent, unit = match.groups()
    if unit.lower() not in units:
        raise InputError(f"unknown unit {unit!r}; expected {expected}")
    # Moving the exponent rounds once, so that every spelling of a quantity gives the same float.
    number = float(f"{digits}e{int(exponent or 0) + units[unit.lower()]}")
    if number < 0:
        raise InputError(f"must not be negative, not {value}")
    if math.isinf(number):
        raise InputError(f"{value} is too large")
    return abs(number)
