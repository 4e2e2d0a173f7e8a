"""The plugin's subclasses of `Mininet` and `OVSSwitch`, and the life of a network from its start to its stop."""

from __future__ import annotations

import math
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mininet import log
from mininet.net import Mininet, MininetWithControlNet
from mininet.node import OVSSwitch

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._model import Flow
from fairmeter.lab._machine._ovs import choose_datapath, wait_for_upcall_handlers
from fairmeter.lab._planning import needs_of
from fairmeter.lab.mn._enforcer import Enforcer, attached
from fairmeter.lab.mn._network._network import fail_stated_links
from fairmeter.lab.mn._network._switches import leave_as_bridges, number_switches, run_unattached
from fairmeter.lab.mn._plugin._controllers import FairmeterController, require_reachable, substitutes, why_unreachable
from fairmeter.lab.mn._plugin._options import (
    FLOW_KEYS,
    EnforcerConfig,
    parse_keys,
    parse_values,
    split_call,
    split_words,
)
from fairmeter.lab.mn._plugin._session import exit_on_error, session
from fairmeter.report._terminal import warn
from fairmeter.system import ovs
from fairmeter.system.programs import execute
from fairmeter.topos import scenario_from_dict

_CONNECT_REMINDER = 15.0  # seconds before the user is told which switches have not connected
_IPERF_GRACE = 15.0  # seconds that iperf may take beyond those asked for
_IPERF3_PORT = 5201
_POLL_INTERVAL = 0.05  # seconds
_TESTS_THAT_DO_NOT_WAIT = {"fairmeter", "none", "build"}  # mn's others first wait for the switches to connect

_networks: dict[Any, ManagedNetwork] = {}  # by `Mininet`, until it stops


class FairmeterSwitch(OVSSwitch):  # type: ignore[misc]
    """`--switch fairmeter`: an `OVSSwitch` that takes any name, and whose `dpctl` shows meters."""

    def defaultDpid(self, dpid: str | None = None) -> Any:
        """Return the datapath id. It is zero for a name without a number, until the network starts."""
        if not dpid and not re.search(r"\d", self.name):
            dpid = "0"
        return super().defaultDpid(dpid)

    def dpctl(self, *args: str) -> Any:
        """Run `ovs-ofctl` with OpenFlow 1.3."""
        return self.cmd("ovs-ofctl", "-O", "OpenFlow13", args[0], self, *args[1:])


class FairmeterMininet(Mininet):  # type: ignore[misc]
    """The `Mininet` that `mn` and scripts get. It keeps its state in a `ManagedNetwork`, clear of subclasses' names."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        session.has_network = True
        managed(self)
        super().__init__(*args, **kwargs)
        if session.command_line.wait:
            self.waitConn = True

    @classmethod
    def init(cls) -> None:
        """Raise the limits of the whole machine as Mininet does, except from a private lab."""
        if not session.private:
            super().init()

    def start(self) -> None:
        """Start the network, and attach to it if it is to have fairmeter."""
        if not self.built:
            self.build()
        managed(self).start(super().start)

    def stop(self) -> None:
        """Close the enforcer, and stop the network."""
        managed(self).close()
        super().stop()

    def waitConnected(self, timeout: float | None = None, *args: Any, **kwargs: Any) -> Any:
        """Wait for the switches to connect, but not for ever if they cannot. A `timeout` of None or True is none."""
        network = managed(self)
        network.sync()
        if not network.expects_connections():
            log.info("*** The switches have no controller to wait for\n")
            return True
        if timeout is None or timeout is True:
            timeout = session.command_line.wait_timeout
        if timeout is None:
            network.wait_for_controllers()
        return super().waitConnected(timeout, *args, **kwargs)

    def ping(self, *args: Any, **kwargs: Any) -> Any:
        """Follow any change to the network, and ping."""
        managed(self).sync()
        return super().ping(*args, **kwargs)

    def pingFull(self, *args: Any, **kwargs: Any) -> Any:
        """Follow any change to the network, and ping with full results."""
        managed(self).sync()
        return super().pingFull(*args, **kwargs)

    def iperf(
        self,
        hosts: Sequence[Any] | None = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: float = 5,
        port: int = 5001,
    ) -> list[str]:
        """Run iperf between two hosts, and return the server's and the client's rate, after `udpBw` for UDP.

        Mininet's version kills every iperf by name, and waits for ever for a report that iperf 2.1 does not make.
        """
        managed(self).sync()
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        if l4Type not in ("TCP", "UDP"):
            raise InputError(f"iperf: l4Type must be TCP or UDP, not {l4Type!r}")
        if not shutil.which("iperf"):
            with exit_on_error(self):
                raise PrerequisiteError("iperf not found: sudo apt install iperf")
        log.output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server} \n")
        command = ["iperf", "-p", str(port)]
        client_options = ["-t", str(seconds), "-c", server.IP()]
        if fmt:
            command += ["-f", fmt]
        if l4Type == "UDP":
            command.append("-u")
            client_options += ["-b", udpBw]

        with server.popen([*command, "-s", "-P", "1"], stderr=subprocess.STDOUT) as receiver:
            try:
                while receiver.poll() is None and not execute("ss", "-Hlntu", f"sport = {port}", pid=server.pid):
                    time.sleep(_POLL_INTERVAL)
                sender = client.popen([*command, *client_options], stderr=subprocess.STDOUT)
                client_report = _read_output(sender, float(seconds) + _IPERF_GRACE)
                server_report = _read_output(receiver, _IPERF_GRACE if _last_rate(client_report) else 0)
            finally:
                receiver.kill()

        results = [_last_rate(server_report), _last_rate(client_report)]
        if not all(results):
            last_line = client_report.strip(" -\n").rpartition("\n")[2] or "no answer"
            log.error(f"*** iperf got nothing from {client} to {server}: {last_line}\n")
        if l4Type == "UDP":
            results.insert(0, udpBw)
        log.output(f"*** Results: {results}\n")
        return results


class FairmeterMininetWithControlNet(FairmeterMininet, MininetWithControlNet):  # type: ignore[misc]
    """The same, for `mn --innamespace`."""


def _read_output(process: subprocess.Popen[bytes], timeout: float) -> str:
    """Return what a process prints. It is killed after `timeout` seconds."""
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.kill()
        output, _ = process.communicate()
    finally:
        process.kill()
    return output.decode(errors="replace")


def _last_rate(report: str) -> str:
    rates: list[str] = re.findall(r"[\d.]+ \w+/sec", report)
    return rates[-1] if rates else ""


class ManagedNetwork:
    """Decides whether and when a `Mininet` gets an enforcer, and keeps that enforcer up to date.

    `mn` starts the switches with `Mininet.start`, but a script may start them one by one, each with other
    controllers, and may leave some out. So attaching becomes due when a switch starts. It happens once all have
    started, or else at the first test or command.
    """

    def __init__(self, net: Any) -> None:
        self._net = net
        self._started: dict[Any, list[Any]] = {}  # each switch that has started, with the controllers it was given
        self._in_start = False  # within `Mininet.start`
        self._attach_due = False
        self._took_over = False  # fairmeter forwards, whatever controllers the switches were given

    def start(self, start_network: Callable[[], None]) -> None:
        """Check the user's keys, call `start_network`, and attach."""
        if self._fairmeter_controller() and attached(self._net):  # `--test all` starts a network twice
            return
        with exit_on_error(self._net):
            config = self._config()
            session.require(needs_of(config.scenario, config.settings))
            number_switches([switch for switch in self._net.switches if isinstance(switch, FairmeterSwitch)])
        session.forbid_restart("started a network")
        self._in_start = True
        try:
            start_network()
        finally:
            self._in_start = False
        if not self._started:  # no switch is an `OVSSwitch`
            self._attach_due = True
        self._attach_if_due()

    def datapath_setting(self) -> str:
        """Return the datapath that the user has asked for: `auto`, `kernel` or `user`."""
        return self._config().settings.datapath

    def switch_started(self, switch: Any, controllers: list[Any]) -> None:
        """Record the start of a switch, and attach if a script has now started them all."""
        self._started[switch] = controllers
        self._attach_due = True
        all_started = all(other in self._started for other in self._net.switches)
        if all_started and not self._in_start and not switch.batch:
            self.sync()

    def sync(self) -> None:
        """Attach if that is due, or else have the enforcer take up whatever has changed in the network."""
        enforcer = attached(self._net)
        self._attach_if_due()
        if enforcer is None:
            return
        try:
            enforcer.refresh(if_changed=True)
            self._print_warnings(enforcer)
            enforcer.meters()  # returns once the controller has repaired any drift and seen any failed link
        except FairmeterError as error:
            session.warn_once(f"fairmeter cannot follow a change to the network: {error}")

    def enforcer(self) -> Enforcer:
        """Return the enforcer, up to date. The network is started and attached to if need be, as in `--pre` scripts."""
        if self._fairmeter_controller() and not self._started:
            self._net.start()
        self.sync()
        return attached(self._net) or self._attach()

    def close(self) -> None:
        """Close the enforcer, if there is one, and forget the network."""
        del _networks[self._net]
        enforcer = attached(self._net)
        if enforcer:
            with suppress(FairmeterError):
                self._print_warnings(enforcer)  # of what has been changed since the last test
            enforcer.close()

    def expects_connections(self) -> bool:
        """Return False if Mininet would wait in vain, since no started switch has a controller or does without one."""
        switches = [switch for switch in self._net.switches if switch in self._started]
        return not switches or any(map(_can_connect, switches))

    def wait_for_controllers(self) -> None:
        """Wait until every switch has connected. In a private lab, exit if nothing there could be their controller."""
        if session.private:
            with exit_on_error(self._net):
                require_reachable(self._user_controllers())
            if cause := why_unreachable(self._user_controllers()):
                log.info(f"*** So far, {cause}\n")
        self._wait_until_connected(math.inf)

    def _attach_if_due(self) -> None:
        if not self._attach_due:
            return
        self._attach_due = False
        if any(switch.datapath == "kernel" for switch in self._started):
            wait_for_upcall_handlers()
        if attached(self._net):
            return
        fail_stated_links(self._net)
        with exit_on_error(self._net):
            self._attach_if_wanted()
            if not attached(self._net):
                leave_as_bridges(self._dependent_switches())
                run_unattached(self._net)
        if session.private and not self._will_wait():  # a wait makes this an error
            cause = why_unreachable(self._user_controllers())
            if cause:
                session.warn_once(cause)

    def _attach_if_wanted(self) -> None:
        """Attach if the user has asked for fairmeter. Try to if the switches would otherwise have no controller."""
        if self._fairmeter_controller() or session.command_line.all_keys() or session.command_line.flows:
            self._attach()
        elif self._dependent_switches() and not self._user_controllers():
            try:
                self._attach()
            except InputError as error:
                session.warn_once(f"nothing is metered, and the switches are plain learning bridges: {error}")

    def _attach(self) -> Enforcer:
        config = self._config()
        controller = self._fairmeter_controller()
        settings = config.settings
        relies_on_fairmeter = bool(controller or self._dependent_switches()) and not self._user_controllers()
        if not config.forwarding_given and not relies_on_fairmeter:
            settings = replace(settings, forwarding="existing")
        if settings.forwarding == "existing":
            self._prepare_existing_forwarding()
        else:
            self._took_over = True

        log.info("*** Starting fairmeter\n")
        first_flows, further_flows = _assign_ports(config.scenario.flows)
        scenario = replace(config.scenario, flows=first_flows)
        enforcer = Enforcer(self._net, scenario, config.capacity, settings, controller.port if controller else None)
        self._print_warnings(enforcer)
        for flow, port in further_flows:
            enforcer.add_flow(flow, flow.protocol, port)
            traffic = enforcer.traffic_of(flow.name)
            session.warn_once(f"flow {flow.name} takes only {traffic}, since another has the same hosts")
        if config.flow_source:
            load_flows(enforcer, config.flow_source)
        for line in session.command_line.flows:
            hosts, named = split_words(line, FLOW_KEYS)
            if len(hosts) != 2:
                raise InputError(f"--flow: expected 'SRC DST [KEY=VALUE]...', not {line!r}")
            add_flow(enforcer, hosts[0], hosts[1], named)

        flows = count_flows(len(enforcer.scenario.flows))
        log.info(f"*** {scenario.policy}: {flows}; other traffic is best effort; forwarding: {settings.forwarding}\n")
        log.info("*** fairmeter's commands: flow, group, policy, allocation, meters, measure, refresh\n")
        return enforcer

    def _prepare_existing_forwarding(self) -> None:
        """Make bridges of the switches that have no other controller, and let the user's install its rules first.

        The flows' paths are learned from those rules.
        """
        bridges = self._dependent_switches()
        leave_as_bridges(bridges)
        for switch in bridges:
            self._started[switch] = []
        controllers = self._user_controllers()
        if controllers and not why_unreachable(controllers):
            self._wait_until_connected(_CONNECT_REMINDER)

    def _wait_until_connected(self, timeout: float) -> None:
        start = time.monotonic()
        waiting = list(self._net.switches)
        while waiting := [switch for switch in waiting if not switch.connected()]:
            waited = time.monotonic() - start
            if waited > timeout:
                return
            if waited > _CONNECT_REMINDER:
                session.warn_once(f"still waiting for {', '.join(map(str, waiting))} to connect; Ctrl-C gives up")
            time.sleep(_POLL_INTERVAL)

    def _will_wait(self) -> bool:
        """Return whether Mininet is going to wait for the switches to connect."""
        values = session.command_line.mn_values("--test")
        tests = {split_call(test)[0] for value in values for test in value.split("+")}
        return bool(self._net.waitConn or tests - _TESTS_THAT_DO_NOT_WAIT)

    def _print_warnings(self, enforcer: Enforcer) -> None:
        for text in enforcer.scenario.warnings:
            session.warn_once(text)

    def _config(self) -> EnforcerConfig:
        controller = self._fairmeter_controller()
        keys = controller.keys if controller else {}
        return parse_keys(keys | session.command_line.all_keys(), self._net.topo)

    def _fairmeter_controller(self) -> FairmeterController | None:
        return next((node for node in self._net.controllers if isinstance(node, FairmeterController)), None)

    def _user_controllers(self) -> list[Any]:
        """Return the user's own controllers that drive the switches."""
        if self._took_over:
            return []
        given = [controller for switch in self._net.switches for controller in self._started.get(switch, ())]
        return [controller for controller in dict.fromkeys(given) if not substitutes.is_fairmeter(controller)]

    def _dependent_switches(self) -> list[Any]:
        """Return the switches whose only controller is fairmeter."""
        controlled = [switch for switch in self._net.switches if self._started.get(switch)]
        return [switch for switch in controlled if all(map(substitutes.is_fairmeter, self._started[switch]))]


def managed(net: Any) -> ManagedNetwork:
    """Return the one `ManagedNetwork` of a `Mininet`."""
    if net not in _networks:
        _networks[net] = ManagedNetwork(net)
    return _networks[net]


def enforcer_of(net: Any) -> Enforcer:
    """Return the enforcer of a `Mininet`, attaching one if need be."""
    return managed(net).enforcer()


def is_enforcing() -> bool:
    """Return whether any network has an enforcer."""
    return any(attached(net) for net in list(_networks))


def start_switch(original_start: Callable[..., None], switch: Any, controllers: Iterable[Any]) -> None:
    """Start an `OVSSwitch` on a datapath that exists here, with only the user's controllers, and record that."""
    session.forbid_restart("started a network")
    controllers = list(controllers)
    net = next((net for net in _networks if switch in getattr(net, "switches", ())), None)
    if switch.datapath != "user":
        with exit_on_error(net):
            switch.datapath = choose_datapath("auto" if net is None else managed(net).datapath_setting())
    original_start(switch, [controller for controller in controllers if not substitutes.is_fairmeter(controller)])
    if net is not None:
        managed(net).switch_started(switch, controllers)


def _can_connect(switch: Any) -> bool:
    """Return whether a switch has a controller to connect to, or forwards without one."""
    targets = ovs.vsctl("get-controller", switch.name).split()
    has_active_target = any(not target.startswith("p") for target in targets)  # ptcp: and the like only listen
    return has_active_target or switch.failMode == "standalone"


def _assign_ports(flows: Iterable[Flow]) -> tuple[tuple[Flow, ...], list[tuple[Flow, int]]]:
    """Return the first flow between each pair of hosts, and the further ones, each with its own destination port."""
    first = []
    further = []
    counts = Counter[tuple[str, str]]()
    for flow in flows:
        earlier = counts[flow.src, flow.dst]
        if earlier:
            further.append((flow, _IPERF3_PORT + earlier))
        else:
            first.append(flow)
        counts[flow.src, flow.dst] += 1
    return tuple(first), further


def count_flows(count: int) -> str:
    """Write a number of flows for a message."""
    return {0: "no flows", 1: "1 flow"}.get(count, f"{count} flows")


def add_flow(enforcer: Enforcer, src: str, dst: str, named: Mapping[str, str]) -> None:
    """Add the flow of `flow add SRC DST [KEY=VALUE]...`."""
    values = parse_values(named, FLOW_KEYS)
    protocol = values.pop("protocol", None)
    port = values.pop("port", None)
    default_name = ":".join(str(part) for part in (f"{src}-{dst}", protocol, port) if part)
    name = values.pop("name", default_name)
    flow = Flow(name, src, dst, protocol="tcp" if protocol == "tcp" else "udp", **values)
    enforcer.add_flow(flow, protocol, port)


def load_flows(enforcer: Enforcer, source: str) -> None:
    """Replace the flows with those that a scenario's `flows: SOURCE` would give on this network."""
    topology = replace(enforcer.scenario, flows=()).to_dict()["topology"]
    loaded = scenario_from_dict({"topology": topology, "flows": source})
    flows = loaded.flows
    if loaded.series:
        warn("a series is for `fairmeter run`; here the flows keep the demands of its first step")
    if source.partition(",")[0].strip().lower() in ("all-pairs", "gravity"):
        flows = tuple(flow for flow in flows if enforcer.can_join(flow.src, flow.dst))
    left_out = len(loaded.flows) - len(flows)
    if left_out:
        warn(f"{left_out} pairs are left out, since a router lies between them or an interface has no address")
    for text in loaded.warnings:
        if not (left_out and text.startswith("there is no route")):
            warn(text)
    enforcer.set_flows(flows)
