"""Lets the user's `tc` commands find the queues that they expect, where ours have taken their place."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from mininet.link import TCIntf

from fairmeter._errors import RunError
from fairmeter._programs import execute
from fairmeter.lab._testbed import has_our_shaper, namespace_of

_CHANGE = re.compile(r"\btc +((?:qdisc|class|filter) +(?:add|change|replace|del\w*) [^;&|>\n]*)")
_DEVICE = re.compile(r"\bdev +(\S+)")
_RATE_KEYS = "bw", "speedup", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red"
_DELAY_KEYS = "delay", "jitter", "loss", "max_queue_size"


def hand_back(net: Any, command: str) -> None:
    """Before a shell command runs, give the interfaces that it changes the queues that they would have without us."""
    for change in _CHANGE.findall(command):
        device = _DEVICE.search(change)
        if not device or "ingress" in change or "ffff:" in change:
            continue
        for end in (end for wire in net.links for end in (wire.intf1, wire.intf2) if end and end.name == device[1]):
            earlier = vars(end).setdefault("fairmeter_tc", _mininets(end))
            if has_our_shaper(end):
                lines = "".join(f"{line}\n" for line in (f"qdisc del dev {end} root", *earlier))
                with suppress(RunError):  # one that fails now failed the first time too
                    execute("tc", "-force", "-batch", "-", pid=namespace_of(end.node), stdin=lines)
            earlier.append(change)
            if re.match(r"qdisc +del.* root\b", change):
                earlier.clear()


def _mininets(end: Any) -> list[str]:
    if not isinstance(end, TCIntf):
        return []
    rates, parent = end.bwCmds(**{key: end.params[key] for key in _RATE_KEYS if key in end.params})
    delays, _ = end.delayCmds(parent, **{key: end.params.get(key) for key in _DELAY_KEYS})
    return [line % ("", end) for line in (*rates, *delays)]
