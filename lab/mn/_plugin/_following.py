"""Follows what a script or the prompt changes in a network, so that neither has to call `refresh`.

A command that may change something only marks the networks as stale, since a change takes several. They are read
again before the next command that may send traffic, or after a short calm.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Callable
from typing import Any

from mininet.net import Mininet
from mininet.node import Node

from fairmeter._errors import FairmeterError
from fairmeter.lab import Enforcer
from fairmeter.lab.mn._enforcer import attached, attached_networks
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._patches import warn_once

_CHANGES = re.compile(r"\b(ifconfig +\S+ +\S|(ip|tc|ovs-vsctl|ovs-ofctl|vconfig|route|dhclient|ethtool) )")
_SENDS = re.compile(r"ping|iperf")
_CALM = 1.0  # seconds

changing = threading.RLock()
"""Held by whoever changes a followed network's enforcer."""


class _Follower:
    def __init__(self) -> None:
        self.followed: dict[Any, Enforcer] = {}
        self._stale = False
        self._timer: threading.Timer | None = None

    def catch_up(self) -> None:
        with changing:
            self._stale = False
            for net, enforcer in list(self.followed.items()):
                if attached(net) is not enforcer:  # it was closed, or the script has attached by itself
                    del self.followed[net]
                    continue
                try:
                    if enforcer.refresh(if_changed=True):
                        for text in enforcer.scenario.warnings:
                            warn_once(text)
                    enforcer.meters()  # returns once the controller has mended its rules and heard of failed links
                except FairmeterError as error:
                    warn_once(f"fairmeter cannot follow a change to the network: {error}")

    def command(self, plain: Callable[..., Any], node: Any, *args: Any, **kwargs: Any) -> Any:
        words = args[0] if args and isinstance(args[0], list) else args
        self.hear(" ".join(map(str, words)), any(node in net.hosts for net in list(self.followed)))
        return plain(node, *args, **kwargs)

    def hear(self, text: str, on_host: bool) -> None:
        """Take note of a command that is about to run."""
        changes = _CHANGES.search(text)
        if self._stale and on_host and (not changes or _SENDS.search(text)):
            self.catch_up()
        if changes and attached_networks():
            with changing:
                self._stale = True
                if self._timer:
                    self._timer.cancel()
                if "tc " not in text:  # a tree of queues may be typed slowly
                    self._timer = threading.Timer(_CALM, self._after_calm)
                    self._timer.daemon = True
                    self._timer.start()

    def _after_calm(self) -> None:
        with changing:
            if self._stale:
                self.catch_up()

    def test(self, plain: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self.catch_up()  # whether stale or not, since a script can also run commands without Mininet
        return plain(*args, **kwargs)


_follower = _Follower()
catch_up, hear = _follower.catch_up, _follower.hear


def follow(net: Any, enforcer: Enforcer) -> None:
    """Follow a network for as long as this enforcer is attached to it."""
    _follower.followed[net] = enforcer


def watch_commands() -> None:
    """Add the hooks."""
    for method in ("sendCmd", "popen"):
        around(Node, method, _follower.command)
    for method in ("ping", "pingFull", "iperf"):
        around(Mininet, method, _follower.test)
