"""Limits on the size of input. A file's bytes are capped as it is read, and its items are counted as they are built."""

from fairmeter._errors import InputError

MAX_BYTES = 64 * 2**20
MAX_SERIES_BYTES = 2**30  # of a file with the choice `step=`
MAX_SERIES_DEMANDS = 64_000_000  # a year of five-minute matrices of 24 nodes
MIN_STEP = 0.001  # seconds
MAX_DEPTH = 64
MAX_VALUES = 5_000_000
MAX_ALIASED = 1_000_000  # values that YAML's aliases expand to
MAX_NODES = 100_000
MAX_LINKS = 500_000
MAX_FLOWS = 1_000_000
MAX_CELLS = 1_000_000  # in a workbook, whose cells cost far more to read than a text's
MAX_HOPS = 50_000_000
MAX_NAME = 1_000
MAX_FLOW_NAME = 4_000  # leaves room for the names of two nodes
MAX_COUNTS = {"nodes": MAX_NODES, "links": MAX_LINKS, "flows": MAX_FLOWS, "demands": MAX_FLOWS, "values": MAX_VALUES}
TOO_DEEP = f"it is nested too deeply; the limit is {MAX_DEPTH} levels"


def too_many(items: str) -> str:
    """Say that there are too many `items`, which is a key of `MAX_COUNTS`."""
    return f"there are more {items} than the limit of {MAX_COUNTS[items]:,}"


def check_count(count: int, limit: int, items: str) -> None:
    """Refuse a count above `limit`. `items` is a plural, such as "flows"."""
    if count > limit:
        raise InputError(f"{count:,} {items} are more than the limit of {limit:,}")


def check_name(name: str, limit: int = MAX_NAME) -> None:
    """Refuse a name of more than `limit` characters."""
    if len(name) > limit:
        raise InputError(f"the name {name[:20]!r}… has {len(name):,} characters, more than the limit of {limit:,}")
