"""`--switch fairmeter` and `--controller fairmeter`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import click
from mininet.log import info
from mininet.node import Controller, Node, OVSSwitch

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._flow import Flow
from fairmeter._problem import is_ecmp
from fairmeter._registry import allocator_class, make_allocator
from fairmeter._units import parse_rate
from fairmeter.cli._common import warn
from fairmeter.lab import Enforcer, Settings, attach
from fairmeter.lab._testbed import fit_switches, free_port, read_network
from fairmeter.topos import scenario_from_dict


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


def option_value(given: object) -> Any:
    """An option as `--option` reads it: JSON, or else text."""
    try:
        return json.loads(str(given))
    except ValueError:
        return given


def load_flows(enforcer: Enforcer, source: str) -> tuple[Flow, ...]:
    """The flows that a scenario's `flows: SOURCE` would give on this network."""
    topology = replace(enforcer.scenario, flows=()).to_dict()["topology"]
    loaded = scenario_from_dict({"topology": topology, "flows": source})
    for text in loaded.warnings:
        warn(text)
    return loaded.flows


class FairmeterSwitch(OVSSwitch):  # type: ignore[misc]
    """An `OVSSwitch` that takes any name, and whose `dpctl` speaks the OpenFlow that has meters."""

    def defaultDpid(self, dpid: str | None = None) -> Any:
        """Zero for a name without a number. The controller gives such a switch a free id."""
        return super().defaultDpid(dpid or (None if re.search(r"\d", self.name) else "0"))

    def dpctl(self, *args: str) -> Any:
        return self.cmd("ovs-ofctl", "-O", "OpenFlow13", args[0], self, *args[1:])


class FairmeterController(Controller):  # type: ignore[misc]
    """Attaches to the network as it starts. A parameter that is not ours or a setting is an option of the policy."""

    def __init__(self, name: str, *plain: object, **given: Any) -> None:
        self.enforcer: Enforcer | None = None
        with exiting_on_error():
            if len(plain) > ("policy" not in given):
                raise InputError("--controller fairmeter: only the policy may go without a name")
            self._policy = str(given.pop("policy", plain[0] if plain else "maxmin"))
            self._flows = given.pop("flows", None)
            self._capacity = _capacity(given.pop("capacity", None))
            port = free_port(given.pop("port", None))
            own = allocator_class(self._policy).model_fields
            self._routing = "shortest" if "routing" in own else str(given.pop("routing", "shortest"))
            is_ecmp(self._routing)
            values = {key: option_value(value) for key, value in given.items()}
            self._settings = _settings(
                {
                    each.name: values.pop(each.name)
                    for each in fields(Settings)
                    if each.name in values and each.name not in own
                }
            )
            make_allocator(self._policy, values)
            self._options = values
        super().__init__(name, port=port)

    def checkListening(self) -> None:
        """The port has been checked, without telnet."""

    def start(self) -> None:
        """There is nothing to control until the switches have started."""

    def take_over(self, net: Any, start: Callable[[Any], None]) -> None:
        """Start a network, and attach to it."""
        if len(net.controllers) > 1:
            raise InputError("fairmeter must be the network's only controller")
        read_network(net, self._capacity)  # refuses a network that cannot work, before it starts
        fit_switches(net.switches, self._settings.datapath)
        net.waitConn = False  # `attach` waits, once there is a controller to wait for
        start(net)
        info("*** Starting fairmeter\n")
        options = dict(getattr(net.topo, "fairmeter_options", {}))
        if self._options:
            options[self._policy] = {**options.get(self._policy, {}), **self._options}
        self.enforcer = attach(
            net,
            self._policy,
            routing=self._routing,
            flows=getattr(net.topo, "fairmeter_flows", ()) if self._flows is None else (),
            options=options,
            capacity=self._capacity,
            settings=self._settings,
            port=self.port,
        )
        for text in self.enforcer.scenario.warnings:
            warn(text)
        if self._flows not in (None, "none"):
            self.enforcer.set_flows(load_flows(self.enforcer, str(self._flows)))
        count = len(self.enforcer.scenario.flows)
        info(f"*** {self._policy}: {count or 'no'} flow{'s' * (count != 1)}; other traffic is best effort\n")
        info("*** fairmeter's commands: flow, policy, allocation, meters, measure\n")

    def stop(self, *args: Any, **kwargs: Any) -> None:
        if self.enforcer:
            self.enforcer.close()
        Node.stop(self, *args, **kwargs)


def _capacity(given: object) -> float | None:
    try:
        return None if given is None else parse_rate(given)
    except InputError as error:
        raise InputError(f"capacity: {error}") from None


def _settings(given: Mapping[str, Any]) -> Settings:
    if given.get("live", False) not in (True, False):
        raise InputError(f"live: must be true or false, not {given['live']!r}")
    for key, value in given.items():
        is_word = isinstance(getattr(Settings, key), str)
        if not isinstance(value, str if is_word else int | float):
            raise InputError(f"{key}: expected {'a word' if is_word else 'a number'}, not {value!r}")
    return Settings(**given)


def controller_of(net: Any) -> FairmeterController | None:
    """A network's fairmeter controller, if it has one."""
    return next((each for each in net.controllers if isinstance(each, FairmeterController)), None)


def enforcer_of(net: Any) -> Enforcer:
    """The enforcer of a network, which is started if need be: `--pre` scripts run before that."""
    if (controller := controller_of(net)) and controller.enforcer is None:
        net.start()
    if not (controller and controller.enforcer):
        raise InputError("this network has another controller; start mn with --controller fairmeter")
    return controller.enforcer
