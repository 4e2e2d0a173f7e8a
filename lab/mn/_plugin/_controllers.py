"""Tells the user's own controllers from those that fairmeter stands in for, and waits for the former."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from mininet.node import Controller, RemoteController

from fairmeter._errors import InputError
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._nodes import FairmeterController
from fairmeter.system.programs import execute

USUAL_PORTS = 6653, 6633
_REFERENCE = {"controller", "ovs-controller", "ovs-testcontroller", "test-controller"}  # plain learning switches
_LABS_OWN = "mininet:", "ovsdb-server", "ovs-vswitchd", "import fairmeter", "-batch"  # in command lines
_stood_in: list[Any] = []


def stand_in(start_app: Callable[[int | None], int] | None) -> None:
    """Let fairmeter take the place of Mininet's reference controllers, which need not even be installed.

    `start_app` starts the user's app if it has not started, on a port or else a usual one, and returns its port.
    """

    def check(controller: Any) -> None:
        if _is_reference(controller) and start_app:
            controller.ip, controller.port = "127.0.0.1", start_app(None)
        elif _is_reference(controller):
            _stood_in.append(controller)

    def check_remote(controller: Any) -> None:
        if start_app:
            controller.ip, controller.port = "127.0.0.1", start_app(controller.port)
        elif controller.port is None:
            controller.port = min(listening_ports() & set(USUAL_PORTS), default=USUAL_PORTS[0])

    def start(plain: Callable[[Any], None], controller: Any) -> None:
        if not _is_reference(controller):
            plain(controller)

    Controller.isAvailable = classmethod(lambda _: "controller")
    Controller.checkListening, RemoteController.checkListening = check, check_remote  # which need telnet
    around(Controller, "start", start)


def is_ours(controller: Any) -> bool:
    """Whether a controller is fairmeter, or one that it stands in for."""
    if isinstance(controller, RemoteController):
        return _is_local(controller) and any(each.shell and each.port == controller.port for each in _stood_in)
    return isinstance(controller, FairmeterController) or controller in _stood_in


def _is_reference(controller: Any) -> bool:
    return type(controller).start is Controller.start and os.path.basename(controller.command or "") in _REFERENCE


def listening_ports() -> set[int]:
    """The TCP ports on which something listens here. A trial connection would show in a controller's log."""
    return {int(line.split()[3].rpartition(":")[2]) for line in execute("ss", "-Hltn").splitlines()}


def _is_local(controller: Any) -> bool:
    try:
        address = ip_address(controller.ip)
    except ValueError:
        return bool(controller.ip == "localhost")
    return address.is_loopback or address.is_unspecified


def why_unreachable(controllers: Iterable[Any]) -> str | None:
    """Why the switches of a private lab have no controller, if all of theirs are remote and none is there."""
    theirs, ports = list(controllers), listening_ports()
    if not theirs or any(not isinstance(each, RemoteController) or each.port in ports for each in theirs):
        return None
    return (
        f"nothing listens on {theirs[0].ip}:{theirs[0].port} inside the private lab, which cannot reach a controller "
        "outside it. Start your app in the lab with `fairmeter mn --app APP.py` or `--app 'COMMAND'`, "
        "or let fairmeter forward with `--forwarding fairmeter`"
    )


def require_reachable(controllers: Iterable[Any]) -> None:
    """Raise `InputError` if no controller is there, and the lab has no program that could become one."""
    for _ in range(10):  # a shell may be about to start one
        if not (cause := why_unreachable(controllers)) or _has_other_programs():
            return
        time.sleep(0.1)
    raise InputError(cause)


def _has_other_programs() -> bool:
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (folder / "cmdline").read_text(errors="replace")
            if words and not any(mark in words for mark in _LABS_OWN):
                return True
    return False
