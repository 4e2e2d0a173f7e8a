"""Hooks the plugin into Mininet.

The hooks go on Mininet's classes. Handing `mn` subclasses would not last: a user's own `--custom` file replaces
them just by importing `Mininet` or `CLI`.
"""

from __future__ import annotations

import time
from functools import cache
from typing import Any

import mininet.net
from mininet.cli import CLI
from mininet.net import Mininet

from fairmeter.cli.mn_plugin._check import enforcement_check
from fairmeter.cli.mn_plugin._nodes import FairmeterController, FairmeterSwitch, controller_of, exiting_on_error
from fairmeter.cli.mn_plugin._prompt import add_commands
from fairmeter.cli.mn_plugin._topos import TOPOS
from fairmeter.lab._testbed import fit_switches


def _probe_with_iperf(client: Any, server: str, port: int) -> bool:
    """Wait for an iperf server. Mininet's `iperf` then awaits the server's report of this probe, and would hang
    after its own, by telnet, which iperf 2.1 does not report.
    """
    for _ in range(5):
        if "/sec" in client.cmd("timeout 3 iperf -n 1K -c", server, "-p", port):
            return True
        time.sleep(0.2)
    return False


@cache
def install() -> dict[str, object]:
    """Add the hooks, and return the tables that `mn` takes from a `--custom` file."""
    plain_start = Mininet.start

    def start(net: Any) -> None:
        if not net.built:
            net.build()
        if (controller := controller_of(net)) is None:
            if ours := [switch for switch in net.switches if isinstance(switch, FairmeterSwitch)]:
                fit_switches(ours, "auto")
            plain_start(net)
        elif controller.enforcer is None:  # `--test all` starts a network twice
            with exiting_on_error(net):
                controller.take_over(net, plain_start)

    Mininet.start = start
    mininet.net.waitListening = _probe_with_iperf
    add_commands(CLI)
    return {
        "topos": TOPOS,
        "switches": {"fairmeter": FairmeterSwitch},
        "controllers": {"fairmeter": FairmeterController},
        "tests": {"fairmeter": enforcement_check},
    }
