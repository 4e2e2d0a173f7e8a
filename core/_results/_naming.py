"""Short names for the results of a SCENARIO argument, whose choices may have slashes and dots of their own."""

import os
import re
from pathlib import PurePath


def _parts(source: str) -> tuple[str, str]:
    """The file or topology without its folders, and the choices after it."""
    choice = None if os.path.isfile(source) else re.search(r",\s*[\w-]+\s*=", source)
    end = choice.start() if choice else len(source)
    return PurePath(source[:end]).name, source[end:]


def title_of(source: str) -> str:
    """`data/net.csv,unit=Gbit/s` as `net.csv,unit=Gbit/s`."""
    return "".join(_parts(source))


def stem_of(source: str) -> str:
    """`data/net.csv,unit=Gbit/s` as `net,unit=Gbit/s`. The decimals of a generator's number are no suffix."""
    name, choices = _parts(source)
    return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name) + choices
