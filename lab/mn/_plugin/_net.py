"""Attaches to a network once its switches have started, however a script or `mn` starts them."""

from __future__ import annotations

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mininet.log import info
from mininet.net import Mininet
from mininet.node import OVSSwitch

from fairmeter._errors import InputError
from fairmeter._model import Flow
from fairmeter.lab import Enforcer
from fairmeter.lab._machine import await_daemon, choose_datapath
from fairmeter.lab.mn._enforcer import attached
from fairmeter.lab.mn._network import fail_stated_links, leave_as_bridges, number_switches, run_unattached
from fairmeter.lab.mn._plugin._choices import Choices, read_choices
from fairmeter.lab.mn._plugin._controllers import is_ours, require_reachable, why_unreachable
from fairmeter.lab.mn._plugin._following import catch_up, changing, follow
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._nodes import FairmeterSwitch, controller_of, exiting_on_error
from fairmeter.lab.mn._plugin._options import Request
from fairmeter.lab.mn._plugin._patches import warn_once
from fairmeter.lab.mn._plugin._words import FLOW_KEYS, add_flow, load_flows, split_words
from fairmeter.system.programs import execute

_REMINDER = 15.0  # seconds
_FIRST_PORT = 5201  # iperf3's


class _Starter:
    """`request` is that of `fairmeter mn`, and None under plain `mn`, where there is no private lab."""

    def __init__(self) -> None:
        self.request: Request | None = None
        self._networks: list[Any] = []
        self._starting: list[Any] = []  # in `Mininet.start`
        self._unsettled: list[Any] = []  # a switch has started since fairmeter last looked
        self._overruled: list[Any] = []  # fairmeter forwards, whatever controllers they have
        self._given: dict[Any, list[Any]] = {}  # the controllers with which each switch was started

    def create(self, plain: Callable[..., None], net: Any, *args: Any, **kwargs: Any) -> None:
        plain(net, *args, **kwargs)
        self._networks.append(net)
        if self.request and self.request.waits:
            net.waitConn = True

    def start(self, plain: Callable[[Any], None], net: Any) -> None:
        if not net.built:
            net.build()
        if controller_of(net) and attached(net):  # `--test all` starts a network twice
            return
        with exiting_on_error(net):
            self._choices(net)
            number_switches([switch for switch in net.switches if isinstance(switch, FairmeterSwitch)])
        self._starting.append(net)
        try:
            plain(net)
        finally:
            self._starting.remove(net)
        if not any(switch in self._given for switch in net.switches):
            self._unsettled.append(net)
        self.settle(net)

    def start_switch(self, plain: Callable[..., None], switch: Any, controllers: Iterable[Any]) -> None:
        net = next((each for each in self._networks if switch in each.switches), None)
        self._given[switch] = list(controllers)
        if switch.datapath != "user":
            with exiting_on_error(net):
                switch.datapath = choose_datapath(self._choices(net).settings.datapath if net is not None else "auto")
        plain(switch, [controller for controller in self._given[switch] if not is_ours(controller)])
        if net is not None:
            if net not in self._unsettled:
                self._unsettled.append(net)
            if net not in self._starting and not switch.batch and all(each in self._given for each in net.switches):
                self.settle(net)

    def stop(self, plain: Callable[[Any], None], net: Any) -> None:
        with changing:
            if enforcer := attached(net):
                enforcer.close()
        for known in (self._networks, self._unsettled, self._overruled):
            known[:] = [each for each in known if each is not net]
        plain(net)

    def test(self, plain: Callable[..., Any], net: Any, *args: Any, **kwargs: Any) -> Any:
        self.settle(net)  # a script may have left some switches unstarted
        return plain(net, *args, **kwargs)

    def wait(self, plain: Callable[..., bool], net: Any, timeout: float | None = None, *args: Any, **kw: Any) -> bool:
        self.settle(net)
        bridges = [switch for switch in net.switches if isinstance(switch, OVSSwitch) and switch in self._given]
        if bridges and not any(map(_can_connect, bridges)):
            info("*** The switches have no controller to wait for\n")
            return True
        if self.request and self.request.patience is not None and (timeout is None or timeout is True):
            timeout = self.request.patience
        if timeout is None or timeout is True:
            if self.request:
                with exiting_on_error(net):
                    require_reachable(self._theirs(net))
                if cause := why_unreachable(self._theirs(net)):
                    info(f"*** So far, {cause}\n")
            _wait_aloud(net)
        return plain(net, timeout, *args, **kw)

    def settle(self, net: Any) -> None:
        """Attach to a network whose switches have started, if that is asked for or it needs a controller."""
        if net not in self._unsettled:
            return
        self._unsettled.remove(net)
        if any(switch in self._given and switch.datapath == "kernel" for switch in net.switches):
            await_daemon()
        if attached(net):
            catch_up()
            return
        fail_stated_links(net)
        with exiting_on_error(net):
            if controller_of(net) or (self.request and (self.request.keys or self.request.flows)):
                self._attach(net)
            elif self._stood_in(net) and not self._theirs(net):
                try:
                    self._attach(net)
                except InputError as error:
                    warn_once(f"nothing is metered, and the switches are plain learning bridges: {error}")
            if not attached(net):
                leave_as_bridges(self._stood_in(net))
                run_unattached(net)
        if self.request and (cause := why_unreachable(self._theirs(net))):
            runs_test = any(re.match("(?i)ping|iperf|all", word) for word in self.request.for_mn)
            if not (net.waitConn or runs_test):  # those wait for the switches, and it is then an error
                warn_once(cause)

    def enforcer_of(self, net: Any) -> Enforcer:
        """The enforcer of a network, which is started or attached to if need be: `--pre` scripts run before that."""
        if controller_of(net) and not any(switch in self._given for switch in net.switches):
            net.start()
        self.settle(net)
        catch_up()
        return attached(net) or self._attach(net)

    def _theirs(self, net: Any) -> list[Any]:
        """The user's own controllers, unless fairmeter has taken their place."""
        if net in self._overruled:
            return []
        given = (each for switch in net.switches for each in self._given.get(switch, ()))
        return [each for each in dict.fromkeys(given) if not is_ours(each)]

    def _await_theirs(self, net: Any) -> None:
        """Flows' paths are learned from the rules of the user's controller, so let that go first, if it is there."""
        if self._theirs(net) and not why_unreachable(self._theirs(net)):
            _wait_aloud(net, _REMINDER)

    def _stood_in(self, net: Any) -> list[Any]:
        """The switches that rely on fairmeter for a controller."""
        return [each for each in net.switches if self._given.get(each) and all(map(is_ours, self._given[each]))]

    def _choices(self, net: Any) -> Choices:
        controller = controller_of(net)
        keys = {**(controller.keys if controller else {}), **(self.request.keys if self.request else {})}
        return read_choices(keys, net.topo)

    def _attach(self, net: Any) -> Enforcer:
        choices, controller = self._choices(net), controller_of(net)
        settings = choices.settings
        if not choices.states_forwarding and (self._theirs(net) or not (controller or self._stood_in(net))):
            settings = replace(settings, forwarding="existing")
        if settings.forwarding == "existing":
            leave_as_bridges(self._stood_in(net))
            self._given |= {switch: [] for switch in self._stood_in(net)}
            self._await_theirs(net)
        else:
            self._overruled.append(net)
        info("*** Starting fairmeter\n")
        whole, narrowed = _told_apart(choices.scenario.flows)
        scenario = replace(choices.scenario, flows=whole)
        enforcer = Enforcer(net, scenario, choices.capacity, settings, controller.port if controller else None)
        for text in enforcer.scenario.warnings:
            warn_once(text)
        for flow, port in narrowed:
            enforcer.add_flow(flow, flow.protocol, port)
            warn_once(f"flow {flow.name} takes only {enforcer.traffic_of(flow.name)}, since another has the same hosts")
        if choices.flows:
            enforcer.set_flows(load_flows(enforcer, choices.flows))
        for line in self.request.flows if self.request else ():
            ends, named = split_words(line, FLOW_KEYS)
            if len(ends) != 2:
                raise InputError(f"--flow: expected 'SRC DST [KEY=VALUE]...', not {line!r}")
            add_flow(enforcer, ends, named)
        follow(net, enforcer)
        count = len(enforcer.scenario.flows)
        flows = f"{count or 'no'} flow{'s' * (count != 1)}"
        info(f"*** {scenario.policy}: {flows}; other traffic is best effort; forwarding: {settings.forwarding}\n")
        info("*** fairmeter's commands: flow, group, policy, allocation, meters, measure, refresh\n")
        return enforcer


def _told_apart(flows: Iterable[Flow]) -> tuple[tuple[Flow, ...], list[tuple[Flow, int]]]:
    """The first flow between each pair of hosts, and the others, each with a destination port of its own."""
    whole, narrowed, seen = [], [], Counter[tuple[str, str]]()
    for flow in flows:
        if earlier := seen[flow.src, flow.dst]:
            narrowed.append((flow, _FIRST_PORT + earlier))
        else:
            whole.append(flow)
        seen[flow.src, flow.dst] += 1
    return tuple(whole), narrowed


def _can_connect(switch: Any) -> bool:
    """Whether a switch has a controller, or forwards without one."""
    targets = execute("ovs-vsctl", "get-controller", switch.name).split()
    return switch.failMode == "standalone" or any(not target.startswith("p") for target in targets)


def _wait_aloud(net: Any, most: float = math.inf) -> None:
    started, waiting = time.monotonic(), list(net.switches)
    while waiting := [switch for switch in waiting if not switch.connected()]:
        if time.monotonic() - started > most:
            return
        if time.monotonic() - started > _REMINDER:
            warn_once(f"still waiting for {', '.join(map(str, waiting))} to connect; Ctrl-C gives up")
        time.sleep(0.1)


starter = _Starter()
enforcer_of = starter.enforcer_of


def watch_starts() -> None:
    """Add the hooks."""
    around(Mininet, "__init__", starter.create)
    around(Mininet, "start", starter.start)
    around(Mininet, "stop", starter.stop)
    around(Mininet, "waitConnected", starter.wait)
    around(OVSSwitch, "start", starter.start_switch)
    for method in ("ping", "pingFull", "iperf"):
        around(Mininet, method, starter.test)
