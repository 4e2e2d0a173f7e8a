"""Short names for the results of a SCENARIO argument, whose choices may have slashes and dots of their own."""

import os
import re
from pathlib import PurePath


def _split_source(source: str) -> tuple[str, str]:
    """Split a SCENARIO argument into its file or topology, without folders, and the `,key=value` options after it."""
    choice = None if os.path.isfile(source) else re.search(r",\s*[\w-]+\s*=", source)
    end = choice.start() if choice else len(source)
    return PurePath(source[:end]).name, source[end:]


def title_of(source: str) -> str:
    """Shorten `data/net.csv,unit=Gbit/s` to `net.csv,unit=Gbit/s`."""
    return "".join(_split_source(source))


def stem_of(source: str) -> str:
    """Shorten `data/net.csv,unit=Gbit/s` to `net,unit=Gbit/s`. The decimals of a generator's number are no suffix."""
    name, choices = _split_source(source)
    return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name) + choices
