"""Find what a heading means, and its unit. A table's headings and a graph file's attribute names are read alike."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from enum import IntEnum
from functools import lru_cache
from typing import Literal, NamedTuple

from fairmeter._units import parse_number, unit_kind


class Column(NamedTuple):
    """The kind of value that a column holds, and the headings that stand for it.

    `spellings` has the headings with spaces between them, each in lower case and with its words run together.
    A heading that only resembles a `lenient` column's is ignored rather than refused.
    """

    kind: Literal["node", "name", "label", "word", "path", "rate", "time", "number"]
    spellings: str
    lenient: bool = False

    @property
    def headings(self) -> list[str]:
        return self.spellings.split()

    @property
    def is_quantity(self) -> bool:
        """Whether its cells are numbers, which take their heading's unit and may have any decimal mark."""
        return self.kind in ("rate", "time", "number")


Columns = Mapping[str, Column]
"""The column for each key of a scenario's entry."""

_NODE_WORDS = ("node", "switch", "router", "host", "site", "vertex", "end", "endpoint")
_SRC_NODES = " ".join(f"{node}1 {node}a start{node}" for node in _NODE_WORDS)
_DST_NODES = " ".join(f"{node}2 {node}b {node}z end{node}" for node in _NODE_WORDS)
END_COLUMNS = {
    "from": Column("node", f"from src source origin sender ingress u aend {_SRC_NODES}"),
    "to": Column("node", f"to dst dest destination target sink receiver egress v bend zend {_DST_NODES}"),
}
LINK_COLUMNS = END_COLUMNS | {
    "capacity": Column("rate", "capacity cap bw bandwidth speed rate bitrate"),
    "delay": Column("time", "delay latency"),
    "directed": Column("word", "directed"),
    "parallel": Column("word", "parallel"),
    "up": Column("word", "up"),
    "loss": Column("number", "loss packetloss lossrate packetlossrate", lenient=True),
    "jitter": Column("time", "jitter", lenient=True),
    "weight": Column("number", "weight metric igpweight igpmetric ospfweight ospfcost routingweight", lenient=True),
}
FLOW_COLUMNS = {
    "src": END_COLUMNS["from"],
    "dst": END_COLUMNS["to"],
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

# Filler words may stand beside a known heading without changing its meaning, as in `source switch` or `link speed`.
_NODE_FILLERS = f"{' '.join(_NODE_WORDS)} city pop device location as asn name id label index link edge flow of the"
_VALUE_FILLERS = (
    "link edge flow port line data max maximum nominal installed requested value time transport propagation "
    "one way each per direction in of the"
)
# Qualifiers make another quantity of a known one, as in `loss rate`.
_QUALIFIERS = (
    "loss error drop packet used unused free residual reverse return round rtt min minimum guaranteed "
    "queue queuing queueing cost arrival sampling measured"
)
# These units are ordinary words too. Like those of one letter, they count only at the end of a text.
_AMBIGUOUS_UNITS = "bit bits bs second seconds sec us kilo meg mega gig giga tera"
_MAX_HEADING = 120  # characters
_MAX_UNIT_WORDS = 5
_MIN_LONE_UNIT = 4  # characters of a unit that is a heading by itself, such as `Mbps`
_TYPO_SIMILARITY = 0.8


class Confidence(IntEnum):
    """How surely a heading stands for a column."""

    LOOSE = 1  # it has unknown words too
    WITH_FILLERS = 2
    EXACT = 3


class Heading(NamedTuple):
    """What a heading means: the key of a column, and the unit of its bare numbers or ""."""

    key: str
    unit: str
    confidence: Confidence


class UnitSplit(NamedTuple):
    """A unit or "", and the words around it in lower case."""

    before: list[str]
    unit: str
    after: list[str]


def _split_words(text: str) -> list[str]:
    """Split a text such as `linkCapacity (Gbit/s)` into words. A slash and a percent sign are words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return re.findall(r"[^\W_]+|[/%]", spaced)


def split_unit(text: str) -> UnitSplit:
    """Split a text around its longest unit.

    >>> split_unit("Link speed in Gbit/s, each way")
    UnitSplit(before=['link', 'speed', 'in'], unit='Gbit/s', after=['each', 'way'])
    """
    words = _split_words(text)
    lower = [word.lower() for word in words]
    for length in range(min(_MAX_UNIT_WORDS, len(words)), 0, -1):
        for end in range(len(words), length - 1, -1):
            unit = " ".join(words[end - length : end]).replace(" / ", "/")
            is_ambiguous = len(unit) == 1 or unit.lower() in _AMBIGUOUS_UNITS.split()
            if is_ambiguous and end < len(words):
                continue
            if is_unit(unit):
                return UnitSplit(lower[: end - length], unit, lower[end:])
    return UnitSplit(lower, "", [])


def is_unit(text: str) -> bool:
    return bool(unit_kind(text)) or text == "%"


def read_heading(text: str, columns: Columns) -> Heading | None:
    """Find the column that a heading such as `Source Switch`, `Capacity (Gbit/s)` or `delay_ms` stands for."""
    if len(text) > _MAX_HEADING:
        return None
    text = unicodedata.normalize("NFKC", text)
    matches = [_match_column(text, key, column) for key, column in columns.items()]
    if any(matches):
        return max(filter(None, matches), key=lambda heading: heading.confidence)
    unit = text.strip("()[] ")
    if unit_kind(unit) in ("rate", "bytes") and len(unit) >= _MIN_LONE_UNIT:
        for key, column in columns.items():
            if column.kind == "rate":
                return Heading(key, unit, Confidence.LOOSE)
    return None


@lru_cache(maxsize=4096)
def _match_column(text: str, key: str, column: Column) -> Heading | None:
    words = [word.lower() for word in _split_words(text) if word != "/"]
    if confidence := _match_words(words, column):
        return Heading(key, "", confidence)
    if column.is_quantity:
        return _match_quantity(text, key, column)
    if column.kind == "node" and len(words) > 1 and len(words[0]) > 1 and words[0] in column.headings:
        return Heading(key, "", Confidence.LOOSE)  # such as `Source IP`
    return None


def _match_quantity(text: str, key: str, column: Column) -> Heading | None:
    """Match a heading that has a unit or unknown words."""
    before, unit, after = split_unit(text)
    if not unit:
        run_together = re.fullmatch(f"({'|'.join(column.headings)})(..+)", text, re.IGNORECASE)  # `capacitygbps`
        if run_together and unit_kind(run_together[2]):
            return Heading(key, run_together[2], Confidence.WITH_FILLERS)
    words = [word for word in (*before, *after) if word != "/"]
    if confidence := _match_words(words, column):
        return Heading(key, unit, confidence)

    significant = [word for word in words if word not in _VALUE_FILLERS.split()]
    ends_in_heading = bool(significant) and significant[-1] in column.headings
    is_qualified = any(word in _QUALIFIERS.split() for word in significant)
    if ends_in_heading and not is_qualified and not column.lenient:
        return Heading(key, unit, Confidence.LOOSE)

    # Whatever else stands in brackets is taken for a unit, so that a bare number is refused rather than misread.
    bracketed = re.fullmatch(r"(.+?)[(\[](.+)[)\]]\s*", text, re.DOTALL)
    if bracketed and (outer := read_heading(bracketed[1], {key: column})):
        remark = " ".join(bracketed[2].split())
        return outer._replace(unit=f"{outer.unit} ({remark})".strip())
    return None


def _match_words(words: list[str], column: Column) -> Confidence | None:
    """Match words that hold nothing but a column's headings and fillers."""
    joined = "".join(words)  # since `sourcenode` and `LINKSPEED` show no words
    if joined in column.headings:
        return Confidence.EXACT
    fillers = _NODE_FILLERS if column.kind == "node" else _VALUE_FILLERS
    any_fillers = f"(?:{'|'.join(fillers.split())})*"
    heading = f"(?:{'|'.join(name for name in column.headings if len(name) > 1)})"
    if re.fullmatch(f"{any_fillers}(?:{heading}{any_fillers}){{1,2}}", joined):
        return Confidence.WITH_FILLERS
    return None


def read_headings(texts: Sequence[str], columns: Columns) -> dict[int, Heading]:
    """Read a header's cells, and return the headings by index.

    Of several headings for one column, only the surest count. If those are loose, none does.
    """
    matches = {index: heading for index, text in enumerate(texts) if (heading := read_heading(text, columns))}
    chosen = {}
    for index, heading in matches.items():
        confidences = [other.confidence for other in matches.values() if other.key == heading.key]
        is_surest = heading.confidence == max(confidences) and heading.confidence > Confidence.LOOSE
        if len(confidences) == 1 or is_surest:
            chosen[index] = heading
    return chosen


def misspelt_column(text: str, columns: Columns) -> str | None:
    """Find the key of the column that an unknown heading, such as `capcity` or `bw_pps`, seems to be meant for."""
    words = [word.lower() for word in _split_words(text[:_MAX_HEADING])]
    significant = [word for word in words if word not in _VALUE_FILLERS.split()]
    if not significant:
        return None
    strict = {key: column for key, column in columns.items() if not column.lenient}
    for key, column in strict.items():
        if column.is_quantity and significant[0] in column.headings:
            return key
    similar = get_close_matches(significant[0], strict, n=1, cutoff=_TYPO_SIMILARITY)
    return similar[0] if similar else None


def is_bare(cell: str) -> bool:
    """Tell whether a cell is a number without a unit."""
    return cell.rstrip(".,")[-1:].isdigit()


def with_unit(cell: str, unit: str) -> str:
    """Give a unit to a bare number, and leave other cells alone. The unit may be a multiple, such as `2.5 kbit/s`."""
    if not (unit and is_bare(cell)):
        return cell
    if unit[0].isdigit():
        factor, _, base_unit = unit.partition(" ")
        return f"{parse_number(cell) * float(factor)!r} {base_unit}"
    return f"{cell} {unit}"
