"""The most that input may ask for. Each is far above real use, and is checked before the work it would cause."""

from fairmeter._errors import InputError

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 64
MAX_VALUES = 5_000_000
MAX_ALIASED = 1_000_000
MAX_NODES = 100_000
MAX_LINKS = 500_000
MAX_FLOWS = 1_000_000
MAX_CELLS = 1_000_000  # in a workbook, whose cells cost far more to read than a text's
MAX_HOPS = 50_000_000
MAX_NAME = 1_000
MAX_FLOW_NAME = 4_000  # room for one that is made of two nodes' names
MOST = {"nodes": MAX_NODES, "links": MAX_LINKS, "flows": MAX_FLOWS, "demands": MAX_FLOWS}
TOO_DEEP = f"it is nested too deeply; the limit is {MAX_DEPTH} levels"
TOO_MANY_VALUES = f"there are more values than the limit of {MAX_VALUES:,}"


def too_many(what: str) -> str:
    """What to say of a file with one more of `what` than `MOST` allows."""
    return f"there are more {what} than the limit of {MOST[what]:,}"


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse more than `limit` of `what`, a plural such as "flows"."""
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}")


def check_name(name: str, limit: int = MAX_NAME) -> str:
    """Refuse a name of more than `limit` characters."""
    if len(name) > limit:
        raise InputError(f"the name {name[:20]!r}… has {len(name):,} characters, more than the limit of {limit:,}")
    return name


def check_values(count: int, file: object) -> None:
    """Refuse a file before it is parsed, on a `count` of the marks that start or separate its values."""
    if count > MAX_VALUES:
        raise InputError(f"{file}: {TOO_MANY_VALUES}")
