"""The many ways in which the Topology Zoo states a link's speed."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

from fairmeter._errors import InputError
from fairmeter._model import parse_rate, parse_time
from fairmeter.topos._input import (
    CONTROLS,
    LINK_COLUMNS,
    Fit,
    Heading,
    Source,
    is_bare,
    near_miss,
    read_heading,
    with_unit,
)

_LABEL_KEYS = ("linklabel", "label", "linktype", "linknote")
SPEED_KEYS = ("linkspeedraw", "linkspeed", "linkspeedunits", *_LABEL_KEYS)
_LONGEST_LABEL = 500

# Mbit/s of one unit of each carrier. Optical ones come in multiples: OC-48 is 48 times OC-1.
_OPTICAL = {"oc": 51.84, "sts": 51.84, "stm": 155.52}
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
    rf"""(?<![\w.,])(?:(?P<before>\d{{1,3}})\s?[x×*]\s?)?
    (?: (?P<optical>oc|sts|stm)[- ]?(?P<level>\d{{1,4}})c?
      | (?P<number>{_NUMBER})(?:\s?(?:-|–|/|to)\s?{_NUMBER})?[ -]?(?!(?-i:m)\b)(?P<prefix>[kmgt])  # a lone m is metres
        (?:(?:ig|iga|ega|ilo)?(?:bits?|b)?(?:ps|/s|/sec|e|\sethernet)?)
      | (?P<carrier>[te][13]|ds-?[13]|fe|ge|gbe|gig-?e|(?:fast|gigabit)\s?ethernet)
    )(?:\s?[x×*]\s?(?P<after>\d{{1,3}}))?(?!\w)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)


def stated_speed(attributes: Mapping[str, str], unit: str) -> float | None:
    """Mbit/s from the Zoo's attributes for it. `unit` is for a speed that has none."""
    if "linkspeedraw" in attributes:
        return capacity_of("LinkSpeedRaw", attributes["linkspeedraw"], "bit/s")
    if re.fullmatch(r"[\d.]+", attributes.get("linkspeed", "")):
        return capacity_of("LinkSpeed", attributes["linkspeed"], attributes.get("linkspeedunits", unit))
    return None


def described_speed(attributes: Mapping[str, str]) -> tuple[float, str] | None:
    """Mbit/s from free text such as `2x OC-48` or `Peering, 4Gbps`, and that text. Of several, the lowest."""
    texts = [attributes[key] for key in _LABEL_KEYS if key in attributes]
    if "linkspeed" in attributes:
        texts.insert(0, f"{attributes['linkspeed']} {attributes.get('linkspeedunits', '')}".strip())
    for text in texts:
        speeds = [_speed(match) for match in _SPEED.finditer(text)] if len(text) <= _LONGEST_LABEL else []
        if speeds and min(speeds) > 0:
            return min(speeds), text
    return None


def _speed(match: re.Match[str]) -> float:
    """Zero for a number that can be read in two ways, such as `1,000`."""
    if match["optical"]:
        unit = _OPTICAL[match["optical"].lower()] * int(match["level"])
    elif match["carrier"]:
        unit = _CARRIERS[re.sub(r"[-\s]", "", match["carrier"].lower())]
    elif re.fullmatch(r"\d{1,12}(\.\d+|,\d\d?)?", match["number"]):
        unit = parse_rate(match["number"].replace(",", ".") + match["prefix"])
    else:
        unit = 0.0
    return round(unit * int(match["before"] or 1) * int(match["after"] or 1), 6)


def capacity_of(key: str, text: str, unit: str) -> float:
    """Mbit/s from the attribute `key`, whose `text` is in `unit` if it is a bare number."""
    try:
        rate = parse_rate(with_unit(text, unit))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if rate == 0:
        raise InputError(f"{key}: must be above zero; leave it out if it is unknown")
    return rate


Attributes = Mapping[str, str]
"""A node's or a link's values. The keys that are known by name are in lower case."""

Doubt = tuple[str, str]
"""What had to be assumed, and the case in point."""

AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
_PLAIN = ("capacity", "bw", "bandwidth", "speed", "delay")  # in order of precedence; a bad value here is an error
_BY_NAME = {
    *("id", "source", "target", "dir", "label", "name", "type", "pos", "capacity_unit", "delay_unit"),
    *(axis for pair in AXES for axis in pair),
    *_PLAIN,
    *SPEED_KEYS,
}
_COLUMNS = {key: LINK_COLUMNS[key] for key in ("capacity", "delay")}
_GARBLING = re.compile(rf"\x1b\[[\d;]*m|{CONTROLS}")
_IGNORED = "attributes that may be a link's capacity or delay are ignored"
_IN_SECONDS = "bare delays are read as seconds; add ,delay_unit=ms or ,delay_unit=s to the file's name"


def cleaned(text: str) -> str:
    """Text on one line, without what would garble a terminal."""
    return text if text.isprintable() else " ".join(_GARBLING.sub(" ", text).split())


def attributes_of(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Attributes without the empty ones. The differing values of a repeated key are joined, so none is lost."""
    found: defaultdict[str, list[str]] = defaultdict(list)
    for key, value in pairs:
        if text := " ".join(cleaned(value).split()):
            found[_spelt(key)].append(text)
    return {key: "; ".join(texts if key == "pos" else dict.fromkeys(texts)) for key, texts in found.items()}


def is_meaningful(key: str) -> bool:
    """Whether a key may mean something here. A reader that copies defaults to every node or link keeps only those."""
    return _spelt(key) in _BY_NAME or _heading(key) is not None


def link_values(
    attributes: Attributes, units: Mapping[str, str], source: Source
) -> tuple[float | None, float, list[Doubt]]:
    """A link's capacity and delay, and the doubts about them. `units` are the file's, for each of the two."""
    values: dict[str, float] = {}
    doubts: list[Doubt] = []
    if not attributes.keys() & _PLAIN[:-1] and (stated := stated_speed(attributes, units["capacity"])):
        values["capacity"] = stated
    for name, (key, unit, fit) in _candidates(tuple(attributes)):
        text = attributes[name]
        chosen = source.unit if key == "capacity" else source.delay_unit
        unit = chosen or unit or attributes.get(f"{key}_unit") or units[key]
        is_bare_delay = key == "delay" and not unit and is_bare(text)
        value = None
        if fit > Fit.LOOSE and (name in _PLAIN or not is_bare_delay):
            try:
                value = _value(key, name, text, unit)
            except InputError:
                if name in _PLAIN and key not in values:
                    raise
        if value is not None and values.setdefault(key, value) == value:
            doubts += [(_IN_SECONDS, f"delay {text}")] * (is_bare_delay and value >= 1)
        elif fit > Fit.LOOSE or key not in values:
            doubts.append((_IGNORED, f"{name} {text[:40]}"))
    if "capacity" not in values and (described := described_speed(attributes)):
        values["capacity"], text = described
        doubts.append(("speeds are read from labels", f"{values['capacity']:g} Mbit/s from {text!r}"))
    return values.get("capacity"), values.get("delay", 0.0), doubts


def _value(key: str, name: str, text: str, unit: str) -> float:
    if key == "capacity":
        return capacity_of(name, text, unit)
    try:
        return parse_time(with_unit(text, unit))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@lru_cache(maxsize=1024)
def _candidates(names: tuple[str, ...]) -> list[tuple[str, Heading]]:
    """The keys that may give a capacity or a delay, the surest first."""
    found = [(name, heading) for name in names if (heading := _heading(name))]
    return sorted(found, key=lambda each: (_PLAIN.index(each[0]) if each[0] in _PLAIN else len(_PLAIN), -each[1].fit))


@lru_cache(maxsize=1024)
def _heading(name: str) -> Heading | None:
    if name.lower() in _BY_NAME and name.lower() not in _PLAIN:
        return None
    if heading := read_heading(name, _COLUMNS):
        return heading
    key = near_miss(name, _COLUMNS)
    return Heading(key, "", Fit.LOOSE) if key else None


def _spelt(key: str) -> str:
    """Other keys keep their case, which tells MB from Mb."""
    key = key.strip()
    return key.lower() if key.lower() in _BY_NAME else key
