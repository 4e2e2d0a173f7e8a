"""The attributes of nodes and links, whose keys are read as a table's headings are."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

from fairmeter._errors import InputError
from fairmeter._model import parse_time
from fairmeter.topos._graph_formats._speeds import SPEED_KEYS, capacity_of, described_speed, stated_speed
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
