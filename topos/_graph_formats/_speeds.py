"""The many ways in which the Topology Zoo states a link's speed."""

import re
from collections.abc import Mapping

from fairmeter._errors import InputError
from fairmeter._model import parse_rate
from fairmeter.topos._input import with_unit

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
