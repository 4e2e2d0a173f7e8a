"""Hooks the plugin into Mininet."""

from __future__ import annotations

from functools import cache

import mininet.util
from mininet.cli import CLI

from fairmeter.lab.mn._plugin._check import enforcement_check
from fairmeter.lab.mn._plugin._following import watch_commands
from fairmeter.lab.mn._plugin._net import watch_starts
from fairmeter.lab.mn._plugin._nodes import FairmeterController, FairmeterSwitch
from fairmeter.lab.mn._plugin._patches import mend
from fairmeter.lab.mn._plugin._prompt import add_commands
from fairmeter.lab.mn._plugin._topos import TOPOS, build_topo


@cache
def install() -> dict[str, object]:
    """Add the hooks, and return the names that `mn` takes from a `--custom` file."""
    mend()
    watch_commands()
    watch_starts()
    add_commands(CLI)
    mininet.util.buildTopo = build_topo
    return {
        "buildTopo": build_topo,
        "topos": TOPOS,
        "switches": {"fairmeter": FairmeterSwitch},
        "controllers": {"fairmeter": FairmeterController},
        "tests": {"fairmeter": enforcement_check},
    }
