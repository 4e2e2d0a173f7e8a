"""Find a link's capacity, delay and weight among its attributes, or in a label such as the Zoo's `2x OC-48`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._units import parse_rate, parse_time, unit_kind
from fairmeter.topos._input._diagnostics import CONTROL_CHARACTERS
from fairmeter.topos._input._files import Source
from fairmeter.topos._input._headings import (
    LINK_COLUMNS,
    Confidence,
    Heading,
    is_bare,
    misspelt_column,
    read_heading,
    with_unit,
)
from fairmeter.topos._topology import BAD_WEIGHTS, parse_weight

Attributes = Mapping[str, str]
"""A node's or a link's values. The keys of `_KNOWN_KEYS` are in lower case."""

AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
_CAPACITY_KEYS = ("capacity", "bw", "bandwidth", "speed")
_STANDARD_KEYS = (*_CAPACITY_KEYS, "delay")  # in order of precedence; a bad value under one is an error
_WEIGHT_KEYS = ("igp_weight", "weight", "metric", "cost")  # in order of precedence
_LABEL_KEYS = ("linklabel", "label", "linktype", "linknote")
_KNOWN_KEYS = {
    *("id", "source", "target", "dir", "name", "type", "pos", "capacity_unit", "delay_unit", "unit"),
    *("linkspeedraw", "linkspeed", "linkspeedunits"),
    *(axis for pair in AXES for axis in pair),
    *_STANDARD_KEYS,
    *_WEIGHT_KEYS,
    *_LABEL_KEYS,
}
_UNIT_KEY = re.compile(
    rf"(?:(?P<capacity_unit>{'|'.join(_CAPACITY_KEYS)}|rate)|(?P<delay_unit>delay|latency)|(?P<unit>))[-_ ]?units?"
)
_WEIGHT_SPELLINGS = re.compile(r"(igp|ospf|isis|routing)[-_ ]?(weight|metric|cost)")
_COLUMNS = {key: LINK_COLUMNS[key] for key in ("capacity", "delay")}
_TERMINAL_CODES = re.compile(rf"\x1b\[[\d;]*m|{CONTROL_CHARACTERS}")
_IGNORED = "attributes that may be a link's capacity or delay are ignored"
_IN_SECONDS = "bare delays are read as seconds; add ,delay_unit=ms or ,delay_unit=s to the file's name"

_MAX_LABEL = 500  # characters of a label that is searched for a speed
# Mbit/s of each carrier. Optical ones come in multiples: OC-48 is 48 times OC-1.
_OPTICAL_CARRIERS = {"oc": 51.84, "sts": 51.84, "stm": 155.52}
_CARRIERS = {
    "t1": 1.544,
    "ds1": 1.544,
    "t3": 44.736,
    "ds3": 44.736,
    "e1": 2.048,
    "e3": 34.368,
    "fe": 100.0,
    "fastethernet": 100.0,
    "ge": 1000.0,
    "gbe": 1000.0,
    "gige": 1000.0,
    "gigabitethernet": 1000.0,
}
_NUMBER = r"\d+(?:[.,]\d+)*"
_SPEED = re.compile(
    rf"""(?<![\w.,])
    (?:(?P<count_before>\d{{1,3}})\s?[x×*]\s?)?
    (?: (?P<optical>oc|sts|stm)[- ]?(?P<level>\d{{1,4}})c?
      | (?P<number>{_NUMBER})(?:\s?(?:-|–|/|to)\s?{_NUMBER})?  # of a range, the lower end
        [ -]?(?!(?-i:m)\b)(?P<prefix>[kmgt])                   # a lone m is metres
        (?:(?:ig|iga|ega|ilo)?(?:bits?|b)?(?:ps|/s|/sec|e|\sethernet)?)
      | (?P<carrier>[te][13]|ds-?[13]|fe|ge|gbe|gig-?e|(?:fast|gigabit)\s?ethernet)
    )
    (?:\s?[x×*]\s?(?P<count_after>\d{{1,3}}))?
    (?!\w)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)


class LinkValues(NamedTuple):
    capacity: float | None  # Mbit/s
    delay: float  # seconds
    weight: float
    assumptions: list[tuple[str, str]]  # what was assumed, and of which value


def printable(text: str) -> str:
    """Put text on one line, without control characters or colour codes."""
    return text if text.isprintable() else " ".join(_TERMINAL_CODES.sub(" ", text).split())


def collect_attributes(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Collect keys and values, dropping empty values. A repeated key's values are joined, so that none is lost."""
    values: defaultdict[str, list[str]] = defaultdict(list)
    for raw_key, raw_value in pairs:
        text = " ".join(printable(raw_value).split())
        if text:
            values[_normalize_key(raw_key)].append(text)
    attributes = {}
    for key, texts in values.items():
        kept = texts if key == "pos" else dict.fromkeys(texts)  # GML lists coordinates as a repeated key
        attributes[key] = "; ".join(kept)
    return attributes


def is_meaningful(key: str) -> bool:
    """Tell whether a key may be used. A reader that copies defaults to every node or link keeps only such keys."""
    return _normalize_key(key) in _KNOWN_KEYS or _read_key(key) is not None


def stated_units(attributes: Attributes) -> dict[str, str]:
    """Pick out `capacity_unit` and `delay_unit`. A plain `unit` stands for the one that it can be."""
    units = {key: attributes[key] for key in ("capacity_unit", "delay_unit") if key in attributes}
    if kind := unit_kind(attributes.get("unit", "")):
        units.setdefault("delay_unit" if kind == "time" else "capacity_unit", attributes["unit"])
    return units


def _normalize_key(key: str) -> str:
    """Put a known key in lower case. Others keep their case, which tells MB from Mb."""
    key = key.strip()
    if match := _UNIT_KEY.fullmatch(key.lower()):  # such as `bandwidth_units`
        return str(match.lastgroup)
    if _WEIGHT_SPELLINGS.fullmatch(key.lower()):
        return "igp_weight"
    return key.lower() if key.lower() in _KNOWN_KEYS else key


def link_values(attributes: Attributes, file_units: Mapping[str, str], source: Source) -> LinkValues:
    """Find a link's capacity, delay and weight. `file_units` has the whole file's unit for the first two, or ""."""
    values: dict[str, float] = {}
    assumptions: list[tuple[str, str]] = []
    if attributes.keys().isdisjoint(_CAPACITY_KEYS) and (speed := _zoo_speed(attributes, file_units["capacity"])):
        values["capacity"] = speed

    own_units = stated_units(attributes)
    for key, (quantity, key_unit, confidence) in _candidate_keys(tuple(attributes)):
        text = attributes[key]
        chosen_unit = source.unit if quantity == "capacity" else source.delay_unit
        unit = chosen_unit or key_unit or own_units.get(f"{quantity}_unit") or file_units[quantity]
        is_sure = confidence > Confidence.LOOSE
        is_bare_delay = quantity == "delay" and not unit and is_bare(text)
        value = None
        if is_sure and (key in _STANDARD_KEYS or not is_bare_delay):  # a bare `latency` could be in any unit
            parse = _parse_capacity if quantity == "capacity" else _parse_delay
            try:
                value = parse(key, text, unit)
            except InputError:
                if key in _STANDARD_KEYS and quantity not in values:
                    raise
        if value is not None and values.get(quantity, value) == value:
            values[quantity] = value
            if is_bare_delay and value >= 1:
                assumptions.append((_IN_SECONDS, f"delay {text}"))
        elif is_sure or quantity not in values:
            assumptions.append((_IGNORED, f"{key} {text[:40]}"))

    if "capacity" not in values and (described := described_speed(attributes)):
        speed, label = described
        values["capacity"] = speed
        assumptions.append(("speeds are read from labels", f"{speed:g} Mbit/s from {label!r}"))
    weight_text = next((attributes[key] for key in _WEIGHT_KEYS if key in attributes), None)
    weight = 1.0 if weight_text is None else parse_weight(weight_text)
    if weight is None:
        assumptions.append((BAD_WEIGHTS, str(weight_text)[:40]))
    return LinkValues(values.get("capacity"), values.get("delay", 0.0), weight or 1.0, assumptions)


@lru_cache(maxsize=1024)
def _candidate_keys(keys: tuple[str, ...]) -> list[tuple[str, Heading]]:
    """List the keys that may give a capacity or a delay, in order of precedence, with their meanings."""
    meanings = {key: heading for key in keys if (heading := _read_key(key))}
    standard = [key for key in _STANDARD_KEYS if key in meanings]
    others = [key for key in meanings if key not in standard]
    others.sort(key=lambda key: -meanings[key].confidence)
    return [(key, meanings[key]) for key in standard + others]


@lru_cache(maxsize=1024)
def _read_key(key: str) -> Heading | None:
    """Read a key as the heading of a capacity or a delay. A misspelt one is a loose match."""
    if key.lower() in _KNOWN_KEYS and key.lower() not in _STANDARD_KEYS:
        return None
    if heading := read_heading(key, _COLUMNS):
        return heading
    quantity = misspelt_column(key, _COLUMNS)
    return Heading(quantity, "", Confidence.LOOSE) if quantity else None


def _parse_capacity(key: str, text: str, unit: str) -> float:
    try:
        rate = parse_rate(with_unit(text, unit))
    except InputError as error:
        raise InputError(error, place=(key,)) from None
    if rate == 0:
        raise InputError("must be above zero; leave it out if it is unknown", place=(key,))
    return rate


def _parse_delay(key: str, text: str, unit: str) -> float:
    try:
        return parse_time(with_unit(text, unit))
    except InputError as error:
        raise InputError(error, place=(key,)) from None


def _zoo_speed(attributes: Attributes, default_unit: str) -> float | None:
    """Read the Topology Zoo's numeric attributes for a speed, in Mbit/s."""
    if "linkspeedraw" in attributes:
        return _parse_capacity("LinkSpeedRaw", attributes["linkspeedraw"], "bit/s")
    if re.fullmatch(r"[\d.]+", attributes.get("linkspeed", "")):
        return _parse_capacity("LinkSpeed", attributes["linkspeed"], attributes.get("linkspeedunits", default_unit))
    return None


def described_speed(attributes: Attributes) -> tuple[float, str] | None:
    """Find a speed in a label such as `Peering, 4Gbps`. Return the lowest that it names, in Mbit/s, and the label."""
    labels = [attributes[key] for key in _LABEL_KEYS if key in attributes]
    if "linkspeed" in attributes:
        labels.insert(0, f"{attributes['linkspeed']} {attributes.get('linkspeedunits', '')}".strip())
    for label in labels:
        if len(label) > _MAX_LABEL:
            continue
        lowest = min(map(_matched_speed, _SPEED.finditer(label)), default=0.0)
        if lowest > 0:
            return lowest, label
    return None


def _matched_speed(match: re.Match[str]) -> float:
    """Convert a match of `_SPEED` to Mbit/s. An ambiguous number, such as `1,000`, gives zero."""
    if match["optical"]:
        speed = _OPTICAL_CARRIERS[match["optical"].lower()] * int(match["level"])
    elif match["carrier"]:
        speed = _CARRIERS[re.sub(r"[-\s]", "", match["carrier"].lower())]
    elif re.fullmatch(r"\d{1,12}(\.\d+|,\d\d?)?", match["number"]):
        speed = parse_rate(match["number"].replace(",", ".") + match["prefix"])
    else:
        return 0.0
    for count in match.group("count_before", "count_after"):
        if count:
            speed *= int(count)
    return round(speed, 6)
