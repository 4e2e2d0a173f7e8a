"""`--switch fairmeter` and `--controller fairmeter`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
from mininet.node import Controller, Node, OVSSwitch

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter.lab.mn._network import free_port
from fairmeter.lab.mn._plugin._choices import named_keys


@contextmanager
def exiting_on_error(net: Any = None) -> Iterator[None]:
    """Turn our errors into a message and an exit status. On an exception, `mn` kills by name and exits with 0."""
    try:
        yield
    except FairmeterError as error:
        click.echo(f"error: {error}", err=True)
        if net is not None:
            net.stop()
        raise SystemExit(2 if isinstance(error, InputError | PrerequisiteError) else 1) from None


class FairmeterSwitch(OVSSwitch):  # type: ignore[misc]
    """An `OVSSwitch` that takes any name, and whose `dpctl` speaks the OpenFlow that has meters."""

    def defaultDpid(self, dpid: str | None = None) -> Any:
        """Zero for a name without a number. The controller gives such a switch a free id."""
        return super().defaultDpid(dpid or (None if re.search(r"\d", self.name) else "0"))

    def dpctl(self, *args: str) -> Any:
        return self.cmd("ovs-ofctl", "-O", "OpenFlow13", args[0], self, *args[1:])


class FairmeterController(Controller):  # type: ignore[misc]
    """Asks for fairmeter on a network, which attaches once the switches have started. It holds the user's `keys`."""

    def __init__(self, name: str, *plain: object, **named: Any) -> None:
        with exiting_on_error():
            port = free_port(named.pop("port", None))
            self.keys = named_keys(plain, named)
        super().__init__(name, port=port)

    def checkListening(self) -> None:
        """The port has been checked, without telnet."""

    def start(self) -> None:
        """There is nothing to control until the switches have started."""

    def stop(self, *args: Any, **kwargs: Any) -> None:
        Node.stop(self, *args, **kwargs)


def controller_of(net: Any) -> FairmeterController | None:
    """A network's fairmeter controller, if it has one."""
    return next((each for each in net.controllers if isinstance(each, FairmeterController)), None)
