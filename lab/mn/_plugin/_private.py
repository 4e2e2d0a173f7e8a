"""Refuses what a private lab cannot do, and keeps Mininet from reaching out of it."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from typing import Any, NoReturn

from mininet.link import Intf
from mininet.net import Mininet
from mininet.node import CPULimitedHost, Host, Node
from mininet.nodelib import NAT

from fairmeter._errors import InputError
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.lab.mn._plugin._patches import warn_once
from fairmeter.system.programs import in_netns, succeeds

OUTSIDE = (
    'run outside the lab, under plain mn with --custom "$(fairmeter plugin-path)", '
    "or under sudo python with fairmeter.lab.attach(net) in the script"
)
NO_HARDWARE = f"a private lab has none of this machine's interfaces; for a hardware port, {OUTSIDE}"
_NO_CPU_LIMIT = f"CPU limits need the whole machine's cgroups, so a private lab applies none; for them, {OUTSIDE}"


def confine() -> None:
    """Add the hooks."""
    NAT.__init__ = _refusal(f"NAT needs this machine's network, which a private lab cannot reach; {OUTSIDE}")
    Mininet.runCpuLimitTest = _refusal(_NO_CPU_LIMIT)
    around(Intf, "__init__", _interface)
    around(Node, "sendCmd", _command)
    CPULimitedHost.__init__ = _unlimited_host
    CPULimitedHost.popen, CPULimitedHost.cleanup = _as_host("popen"), _as_host("cleanup")
    CPULimitedHost.setCPUFrac = CPULimitedHost.setCPUs = _no_limit


def _refusal(text: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        with exiting_on_error():
            raise InputError(text)

    return refuse


def _interface(plain: Callable[..., None], interface: Any, name: str, *args: Any, **params: Any) -> None:
    node: Any = params.get("node", args[0] if args else None)
    is_loose = node is not None and name != "lo" and params.get("link") is None and len(args) < 3
    if is_loose and not any(succeeds(*in_netns(pid, ["ip", "link", "show", "dev", name])) for pid in (None, node.pid)):
        _refusal(f"{name}: {NO_HARDWARE}")()
    plain(interface, name, *args, **params)


def _command(plain: Callable[..., None], node: Any, *args: Any, **kwargs: Any) -> None:
    """A script that starts the reference controller by hand goes on to wait for it, however that went."""
    if args and str(args[0]).startswith("controller ") and not shutil.which("controller"):
        _refusal(
            "the program `controller` is not installed, and fairmeter stands in for it only in a Mininet object; "
            "build the network with Mininet(), addSwitch and addHost"
        )()
    plain(node, *args, **kwargs)


def _unlimited_host(host: Any, name: str, sched: str = "cfs", **params: Any) -> None:
    host.sched = sched
    Host.__init__(host, name, **params)


def _as_host(method: str) -> Callable[..., Any]:
    return lambda *args, **kwargs: getattr(Host, method)(*args, **kwargs)


def _no_limit(_: Any, *plain: object, **named: object) -> None:
    if next(iter([*plain, *named.values()]), None) not in (None, -1):
        warn_once(_NO_CPU_LIMIT)
