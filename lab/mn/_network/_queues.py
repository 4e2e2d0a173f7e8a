"""Gives an interface the queues that it would have without fairmeter."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from fairmeter._errors import RunError
from fairmeter.lab.mn._network._database import namespace_of
from fairmeter.lab.mn._network._limits import Limit, has_our_shaper
from fairmeter.system.programs import execute

_RATE_KEYS = "bw", "speedup", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red"
_DELAY_KEYS = "delay", "jitter", "loss", "max_queue_size"


def give_back(end: Any) -> None:
    """Replace our shaper, if it is there, by Mininet's queues and the user's changes to them."""
    if has_our_shaper(end):
        lines = [f"qdisc del dev {end} root", *getattr(end, "fairmeter_tc", _mininets(end))]
        with suppress(RunError):  # one that fails now failed the first time too
            execute("tc", "-force", "-batch", "-", pid=namespace_of(end.node), stdin="\n".join([*lines, ""]))


def note_change(end: Any, change: str) -> None:
    """Remember the arguments of a `tc` command that the user is about to run on an interface."""
    earlier = vars(end).setdefault("fairmeter_tc", _mininets(end))
    earlier.append(change)
    if re.match(r"qdisc +del.* root\b", change):
        earlier.clear()
        vars(end).pop("fairmeter_limit", None)  # the controller may shape the port before it is read again


def _mininets(end: Any) -> list[str]:
    """What TCLink would do. A limit whose commands were not seen comes back in the same form."""
    from mininet.link import TCIntf

    params = {**(end.params if isinstance(end, TCIntf) else {}), **getattr(end, "fairmeter_limit", Limit()).values}
    maker = TCIntf.__new__(TCIntf)  # its methods need no more than a node
    maker.node = end.node
    rates, parent = maker.bwCmds(**{key: params[key] for key in _RATE_KEYS if key in params})
    delays, _ = maker.delayCmds(parent, **{key: params.get(key) for key in _DELAY_KEYS})
    return [line % ("", end) for line in (*rates, *delays)]
