"""Every change that the plugin makes to Mininet's own modules and classes, each with its reason.

A script names Mininet's classes itself, so `mn`'s tables cannot hand it subclasses. Where possible the name in
Mininet's module is bound to a subclass, which the script then imports. A method is patched only where that cannot
work, because Mininet's own code holds the class as a base, as a default argument or in a call of `super`.

No attribute is patched twice and no patch relies on another, so their order does not matter.
"""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NoReturn

import click
import mininet.clean
import mininet.cli
import mininet.net
import mininet.node
import mininet.util
from mininet.link import Intf, Link, TCIntf
from mininet.node import Controller, CPULimitedHost, Host, Node, OVSSwitch, RemoteController
from mininet.nodelib import NAT

from fairmeter._errors import InputError
from fairmeter.lab.mn._plugin._controllers import is_reference, substitutes
from fairmeter.lab.mn._plugin._net import FairmeterMininet, FairmeterMininetWithControlNet, is_enforcing, start_switch
from fairmeter.lab.mn._plugin._prompt import FairmeterCLI
from fairmeter.lab.mn._plugin._session import exit_on_error, link_needs, session
from fairmeter.lab.mn._plugin._topos import MAX_INTERFACE_NAME, build_topo
from fairmeter.system.programs import in_netns, succeeds

RUN_OUTSIDE = (
    'run outside the lab, under plain mn with --custom "$(fairmeter plugin-path)", '
    "or under sudo python with fairmeter.lab.attach(net) in the script"
)
NO_HARDWARE = f"a private lab has none of this machine's interfaces; for a hardware port, {RUN_OUTSIDE}"
_NO_NAT = f"NAT needs this machine's network, which a private lab cannot reach; {RUN_OUTSIDE}"
_NO_CPU_LIMITS = f"CPU limits need the whole machine's cgroups, so a private lab applies none; for them, {RUN_OUTSIDE}"
_MAX_BW = 1_000_000  # Mbit/s

# What the kernel answers to `tc`. A node's shell gives only text, with no exit status.
_UNKNOWN_QDISC = "Specified qdisc kind is unknown"
_QDISC_CONFLICTS = (
    "Exclusivity flag on, cannot modify",
    "NLM_F_REPLACE needed to override",
    "Failed to find specified qdisc",
    "RTNETLINK answers: No such file or directory",
)


@cache
def patch_mininet() -> None:
    """Apply the patches, once."""
    # Scripts, and `--custom` files that `mn` loads later, import these names.
    mininet.net.Mininet = FairmeterMininet
    mininet.net.MininetWithControlNet = FairmeterMininetWithControlNet
    mininet.cli.CLI = mininet.net.CLI = FairmeterCLI
    mininet.util.buildTopo = build_topo

    # Scripts start switches one by one, and Mininet's default datapath may not exist here.
    _wrap(OVSSwitch, "start", start_switch)
    # Mininet would say that it ignores a `bw` over 1000, which fairmeter goes on to apply.
    TCIntf.bwParamMax = _MAX_BW
    _wrap(TCIntf, "tc", _drop_tc_noise)
    _wrap(Node, "cmd", _warn_of_failed_tc)
    _wrap(Link, "intfName", _check_interface_name)
    if session.private:
        _patch_for_private_lab()


def _patch_for_private_lab() -> None:
    # Mininet's clean-up deletes the user's files in /tmp and ~/.ssh/mn. The lab needs none.
    mininet.clean.Cleanup.cleanup = _skip_cleanup
    mininet.clean.cleanup = _skip_cleanup if session.command_line.script else _exit_mn

    # These would reach out of the lab, or fail obscurely in it.
    mininet.node.CPULimitedHost = _UnlimitedHost
    FairmeterMininet.runCpuLimitTest = lambda *_, **__: _refuse(_NO_CPU_LIMITS)
    NAT.__init__ = lambda *_, **__: _refuse(_NO_NAT)
    _wrap(Intf, "__init__", _refuse_hardware)

    # A link's delay may call for the guest kernel. `TCIntf.config` does not pass its delay on to `Intf.config`.
    _wrap(Intf, "config", _require_netem)
    _wrap(TCIntf, "config", _require_netem)

    # fairmeter or `--app` replaces the default controller, which need not be installed. Nor need telnet, which
    # Mininet's `checkListening` runs for each new controller.
    Controller.isAvailable = classmethod(lambda _: "controller")
    Controller.checkListening = lambda controller: substitutes.assign_local(controller)
    RemoteController.checkListening = lambda controller: substitutes.assign_remote(controller)
    _wrap(Controller, "start", _start_unless_replaced)


def _wrap(cls: type, method: str, wrapper: Callable[..., Any]) -> None:
    """Replace a method with `wrapper`, which gets the original method as its first argument."""
    original = getattr(cls, method)

    @wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(cls, method, replacement)


def _refuse(message: str) -> NoReturn:
    with exit_on_error():
        raise InputError(message)


def _drop_tc_noise(original: Callable[..., str], *args: Any, **kwargs: Any) -> str:
    """Drop the output of `tc` that is harmless or has had its warning, since Mininet prints any as an error."""
    output = original(*args, **kwargs) or ""
    if _UNKNOWN_QDISC in output:
        return ""
    return re.sub(r"Warning: sch_htb: quantum of class .*\n?", "", output)


def _warn_of_failed_tc(original: Callable[..., Any], node: Any, *args: Any, **kwargs: Any) -> Any:
    """Warn if the kernel has refused a qdisc. Scripts discard the output, and would run on without their limit."""
    output = original(node, *args, **kwargs)
    if not isinstance(output, str):
        return output
    if _UNKNOWN_QDISC in output:
        session.warn_once(
            "this kernel lacks a qdisc that tc was asked for. Without netem, links get no delay, jitter, loss or "
            "max_queue_size; `fairmeter mn --kernel guest` has it"
        )
    elif any(answer in output for answer in _QDISC_CONFLICTS) and is_enforcing():
        session.warn_once(
            f"`{node.lastCmd}` failed on {node}. Links have fairmeter's qdiscs in place of Mininet's, so set a limit "
            "with the interface's config(), or with `tc qdisc replace dev NAME root ...`"
        )
    return output


def _check_interface_name(original: Callable[..., str], link: Any, node: Any, port: int) -> str:
    """Refuse a name that Linux would, where Mininet would raise an exception that does not say why."""
    name = original(link, node, port)
    excess = len(name.encode()) - MAX_INTERFACE_NAME
    if excess > 0:
        _refuse(
            f"{node}: the name is too long, since Linux allows an interface such as {name} only {MAX_INTERFACE_NAME} "
            f"characters; shorten it to {len(node.name) - excess}"
        )
    return name


def _skip_cleanup(*_: object) -> None:
    """Do nothing."""


def _exit_mn() -> NoReturn:
    """Exit with a fitting status. `mn` cleans up for `-c` and after any exception, and would then exit with 0."""
    error = sys.exc_info()[1]
    if error is None:
        click.echo("nothing to clean up: a private lab ends with its command", err=True)
        sys.exit(0)
    if isinstance(error, KeyboardInterrupt):
        sys.exit(130)
    sys.exit(1 if session.has_network else 2)  # `mn` makes its network once it has understood its arguments


class _UnlimitedHost(CPULimitedHost):  # type: ignore[misc]
    """A `CPULimitedHost` that uses no cgroup, and warns if it is given a limit."""

    def __init__(self, name: str, sched: str = "cfs", **params: Any) -> None:
        self.sched = sched
        Host.__init__(self, name, **params)

    def popen(self, *args: Any, **kwargs: Any) -> Any:
        return Host.popen(self, *args, **kwargs)

    def cleanup(self) -> None:
        Host.cleanup(self)

    def setCPUFrac(self, f: float | None = -1, sched: str | None = None) -> None:
        if f not in (None, -1):
            session.warn_once(_NO_CPU_LIMITS)

    def setCPUs(self, cores: object = None, mems: int = 0) -> None:
        if cores is not None:
            session.warn_once(_NO_CPU_LIMITS)


def _refuse_hardware(
    original: Callable[..., None],
    interface: Any,
    name: str,
    node: Any = None,
    port: int | None = None,
    link: Any = None,
    *args: Any,
    **params: Any,
) -> None:
    """Refuse an interface that belongs to no link and does not exist in the lab."""
    if node is not None and link is None and name != "lo":
        show = ["ip", "link", "show", "dev", name]
        if not (succeeds(*show) or succeeds(*in_netns(node.pid, show))):
            _refuse(f"{name}: {NO_HARDWARE}")
    original(interface, name, node, port, link, *args, **params)


def _require_netem(original: Callable[..., Any], interface: Any, *args: Any, **params: Any) -> Any:
    """Make sure of netem before an interface is given delay, jitter or loss."""
    names = list(inspect.signature(original).parameters)[1:]  # after `self`
    positional = dict(zip(names, args, strict=False))
    session.require(link_needs(positional | params))
    return original(interface, *args, **params)


def _start_unless_replaced(original: Callable[[Any], None], controller: Any) -> None:
    if not is_reference(controller):
        original(controller)
