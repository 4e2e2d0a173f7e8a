"""What a Mininet network will ask of the kernel, as far as its command line tells."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from fairmeter._errors import FairmeterError
from fairmeter.lab._machine import Need, congestion_control, impairment, vlan_interfaces

# As `delay=5ms` in an argument, and `delay="5ms"` or `"delay": d` in a file; but not a delay of 0 or None.
_IMPAIRMENT = re.compile(r"""\b(delay|jitter|loss)["']?\s*[=:]\s*(?![\s=]|None\b|["']?0+(\.0*)?[a-z]*(?![\w.]))""")
_CONGESTION = re.compile(r"""\bcongestion["']?\s*[=:]\s*["']?(\w{1,15})\b""")
_VLAN = re.compile(r"\bvconfig add\b|\btype vlan\b|\bVLANHost\b")
_COMMENT = re.compile(r"^\s*#.*", re.MULTILINE)
_MOST_READ = 1 << 20  # characters of a file


def needs_of(arguments: Sequence[str]) -> list[Need]:
    """The needs that mn's arguments, or a script's, state; and those in the files that they name.

    The network is built only once the kernel has been chosen, so this goes by the text.
    """
    text = "\n".join([*arguments, *_named_files(arguments)])
    kinds = dict.fromkeys(found[1] for found in _IMPAIRMENT.finditer(text))
    needs = [impairment(" and ".join(kinds))] if kinds else []
    needs += [vlan_interfaces()] if _VLAN.search(text) else []
    return needs + [congestion_control(name) for name in _CONGESTION.findall(text)]


def needs_of_topology(arguments: Sequence[str]) -> list[Need]:
    """Those of a table or a graph file that `--topo` names, whose text does not show them."""
    for option, value in pairwise(arguments):
        if option == "--topo" and Path(value).is_file() and not value.endswith(".py"):
            from fairmeter.lab import Settings, _fit
            from fairmeter.topos import load_scenario

            with suppress(FairmeterError):  # mn reports it
                return _fit.needs_of(load_scenario(value), Settings())
    return []


def output_folders(arguments: Sequence[str]) -> list[str]:
    """The folders that `out=` names."""
    return [folder for argument in arguments for folder in re.findall(r"(?:^|,)out=([^,]+)", argument)]


def _named_files(arguments: Sequence[str]) -> Iterator[str]:
    for name in dict.fromkeys(word for argument in arguments for word in (argument, *re.split("[,=]", argument))):
        with suppress(OSError):
            if Path(name).is_file():  # reading a pipe would empty it
                with open(name, errors="replace") as file:
                    yield _COMMENT.sub("", file.read(_MOST_READ))
