"""Reads headings and their units, for tables' columns and graph files' attributes alike."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from enum import IntEnum
from functools import lru_cache
from typing import Literal, NamedTuple

from fairmeter._model import parse_number, unit_kind


class Column(NamedTuple):
    """What a column holds, and the `headings` that stand for it, in lower case and with nothing between their words.

    Cells of a `rate`, a `time` or a `number` get their heading's unit, and may have any decimal mark. A heading
    that only resembles a `lenient` column's is ignored, not refused: tables had such headings before the column.
    """

    kind: Literal["node", "name", "label", "word", "path", "rate", "time", "number"]
    headings: str
    lenient: bool = False

    @property
    def is_quantity(self) -> bool:
        return self.kind in ("rate", "time", "number")


Columns = Mapping[str, Column]
"""The column for each key of a scenario's entry."""

_NODES = ("node", "switch", "router", "host", "site", "vertex", "end", "endpoint")
_SRC = "from src source origin sender ingress u aend " + " ".join(f"{node}1 {node}a start{node}" for node in _NODES)
_DST = "to dst dest destination target sink receiver egress v bend zend " + " ".join(
    f"{node}2 {node}b {node}z end{node}" for node in _NODES
)
ENDS = {"from": Column("node", _SRC), "to": Column("node", _DST)}
LINK_COLUMNS = ENDS | {
    "capacity": Column("rate", "capacity cap bw bandwidth speed rate bitrate"),
    "delay": Column("time", "delay latency"),
    "directed": Column("word", "directed"),
    "up": Column("word", "up"),
    "loss": Column("number", "loss packetloss lossrate packetlossrate", lenient=True),
    "jitter": Column("time", "jitter", lenient=True),
}
FLOW_COLUMNS = {
    "src": ENDS["from"],
    "dst": ENDS["to"],
    "name": Column("name", "name flow id"),
    "demand": Column("rate", "demand rate bw bandwidth traffic bitrate"),
    "weight": Column("number", "weight tokens"),
    "path": Column("path", "path route"),
    "protocol": Column("word", "protocol proto"),
    "start": Column("time", "start"),
    "stop": Column("time", "stop endtime"),
    "offer": Column("rate", "offer"),
    "minimum": Column("rate", "minimum min guarantee minrate minimumrate guaranteedrate minbandwidth minimumbandwidth"),
    "priority": Column("word", "priority prio"),
    "group": Column("label", "group tenant"),
    "congestion": Column("word", "congestion congestioncontrol cca", lenient=True),
    "size": Column("number", "size transfersize filesize bytes", lenient=True),
}

# Words that may stand beside a known heading, and leave its meaning as it is.
_BESIDE_NODES = f"{' '.join(_NODES)} city pop device location as asn name id label index link edge flow of the"
_BESIDE_OTHERS = (
    "link edge flow port line data max maximum nominal installed requested value time transport propagation "
    "one way each per direction in of the"
)
# Words that make another quantity of a known one, as in `loss rate`.
_OTHER_QUANTITY = (
    "loss error drop packet used unused free residual reverse return round rtt min minimum guaranteed "
    "queue queuing queueing cost arrival sampling measured"
)
# Units that are ordinary words too. Like those of one letter, they count only at the end of a text.
_ALSO_WORDS = "bit bits bs second seconds sec us kilo meg mega gig giga tera"
_LONGEST = 120  # characters of a heading
_LONGEST_UNIT = 5  # words, as in `mega bits per second`


class Fit(IntEnum):
    """How surely a heading stands for a column."""

    LOOSE = 1  # it has words that we do not know
    WORDY = 2
    EXACT = 3


class Heading(NamedTuple):
    key: str
    unit: str
    fit: Fit


def words_of(text: str) -> list[str]:
    """The words of `linkCapacity (Gbit/s)`, among which slashes count."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return re.findall(r"[^\W_]+|[/%]", spaced)


def split_unit(text: str) -> tuple[list[str], str, list[str]]:
    """The longest unit in a text, and the words before and after it, in lower case.

    >>> split_unit("Link speed in Gbit/s, each way")
    (['link', 'speed', 'in'], 'Gbit/s', ['each', 'way'])
    """
    words = words_of(text)
    lower = [word.lower() for word in words]
    for length in range(min(_LONGEST_UNIT, len(words)), 0, -1):
        for end in range(len(words), length - 1, -1):
            unit = " ".join(words[end - length : end]).replace(" / ", "/")
            is_word = len(unit) == 1 or unit.lower() in _ALSO_WORDS.split()
            if (unit_kind(unit) or unit == "%") and (end == len(words) or not is_word):
                return lower[: end - length], unit, lower[end:]
    return lower, "", []


def read_heading(text: str, columns: Columns) -> Heading | None:
    """The column that a heading such as `Source Switch`, `Capacity (Gbit/s)` or `delay_ms` stands for."""
    if len(text) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", text)
    found = [each for key, column in columns.items() if (each := _as_column(text, key, column))]
    if not found and unit_kind(unit := text.strip("()[] ")) in ("rate", "bytes") and len(unit) > 3:
        return next((Heading(key, unit, Fit.LOOSE) for key, column in columns.items() if column.kind == "rate"), None)
    return max(found, key=lambda heading: heading.fit, default=None)


@lru_cache(maxsize=4096)
def _as_column(text: str, key: str, column: Column) -> Heading | None:
    words = [word.lower() for word in words_of(text) if word != "/"]
    names = column.headings.split()
    beside = (_BESIDE_NODES if column.kind == "node" else _BESIDE_OTHERS).split()
    if fit := _fit(words, names, beside):
        return Heading(key, "", fit)
    if column.kind == "node":
        is_loose = len(words) > 1 and len(words[0]) > 1 and words[0] in names
        return Heading(key, "", Fit.LOOSE) if is_loose else None
    if not column.is_quantity:
        return None
    before, unit, after = split_unit(text)
    if not unit and (run_on := re.fullmatch(f"({'|'.join(names)})(..+)", text, re.IGNORECASE)) and unit_kind(run_on[2]):
        return Heading(key, run_on[2], Fit.WORDY)
    words = [word for word in (*before, *after) if word != "/"]
    if fit := _fit(words, names, beside):
        return Heading(key, unit, fit)
    telling = [word for word in words if word not in beside]
    if (
        telling
        and telling[-1] in names
        and not column.lenient
        and not any(word in _OTHER_QUANTITY.split() for word in telling)
    ):
        return Heading(key, unit, Fit.LOOSE)
    # Whatever else stands in brackets is taken for a unit, so that a bare number is refused rather than misread.
    bracketed = re.fullmatch(r"(.+?)[(\[](.+)[)\]]\s*", text, re.DOTALL)
    if bracketed and (outer := read_heading(bracketed[1], {key: column})):
        return outer._replace(unit=f"{outer.unit} ({' '.join(bracketed[2].split())})".strip())
    return None


def _fit(words: list[str], names: list[str], beside: list[str]) -> Fit | None:
    if "".join(words) in names:
        return Fit.EXACT
    rest = "".join(words)
    # Run together, as `sourcenode` and `LINKSPEED` are, a heading shows no words.
    around = f"(?:{'|'.join(beside)})*"
    known = f"(?:{'|'.join(name for name in names if len(name) > 1)})"
    return Fit.WORDY if re.fullmatch(f"{around}(?:{known}{around}){{1,2}}", rest) else None


def read_headings(texts: Sequence[str], columns: Columns) -> dict[int, Heading]:
    """The headings that stand for columns, by position. Of several for one column only the surest count.

    If those are loose, none does, since there is no telling which is meant.
    """
    found = {at: heading for at, text in enumerate(texts) if text and (heading := read_heading(text, columns))}
    chosen = {}
    for at, heading in found.items():
        rivals = [other.fit for place, other in found.items() if other.key == heading.key and place != at]
        if heading.fit >= max(rivals, default=Fit.LOOSE) and not (rivals and heading.fit == Fit.LOOSE):
            chosen[at] = heading
    return chosen


def near_miss(text: str, absent: Columns) -> str | None:
    """The column that an unknown heading such as `capcity` or `bw_pps` seems to be meant for."""
    words = [word.lower() for word in words_of(text[:_LONGEST]) if word.lower() not in _BESIDE_OTHERS.split()]
    if not words:
        return None
    absent = {key: column for key, column in absent.items() if not column.lenient}
    for key, column in absent.items():
        if column.is_quantity and words[0] in column.headings.split():
            return key
    return next(iter(get_close_matches(words[0], absent, 1, 0.8)), None)


def is_bare(cell: str) -> bool:
    """Whether a cell is a number without a unit."""
    return cell.rstrip(".,")[-1:].isdigit()


def with_unit(cell: str, unit: str) -> str:
    """A bare number with a unit, which may be a quantity itself, such as `2.5 kbit/s`. Other cells stay as they are."""
    if not (unit and is_bare(cell)):
        return cell
    if unit[0].isdigit():
        times, _, plain = unit.partition(" ")
        return f"{parse_number(cell) * float(times)!r} {plain}"
    return f"{cell} {unit}"
