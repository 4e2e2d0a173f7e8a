"""Enforces a policy on a running Mininet network."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from fairmeter._allocation import Allocation
from fairmeter._errors import FairmeterError, InputError, RunError, name_some
from fairmeter._model import Flow, Group, Network
from fairmeter._policy import make_allocator, suggest
from fairmeter._result import Result
from fairmeter._scenario import Scenario, admit
from fairmeter.controller._intent import DEFAULT_HEADROOM
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._status import Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._settings import Settings
from fairmeter.lab.mn._flows import check_ends, check_flows, describe_selector, selector_for
from fairmeter.lab.mn._installed import FlowMeters, installed_allocation, installed_meters
from fairmeter.lab.mn._measure import measure
from fairmeter.lab.mn._network._attached import AttachedNetwork
from fairmeter.lab.mn._network._network import NetworkState, fingerprint, read_network
from fairmeter.lab.mn._network._switches import (
    BorrowedSwitches,
    connect_switches,
    fit_switches,
    free_port,
    require_started,
)
from fairmeter.system.ovs import find_daemon

_ATTACHED: dict[Any, Enforcer] = {}


def attach(
    net: Any,
    policy: str = "maxmin",
    *,
    flows: Iterable[Flow] = (),
    groups: Mapping[str, Group] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    capacity: float | None = None,
    settings: Settings | None = None,
    port: int | None = None,
    routing: str = "shortest",
    forwarding: Literal["fairmeter", "existing"] | None = None,
) -> Enforcer:
    """Take control of a `Mininet` that has started, and enforce `policy` on it. An earlier enforcer is closed.

        with attach(net, "maxmin") as enforcer:
            enforcer.add_flow(Flow("video", "h1", "h2", demand=4))
            result = enforcer.measure(5)

    `options` holds each policy's options under its name. `capacity` is for links without `bw`, in Mbit/s.
    `groups` gives the flows' groups their weights and limits. `routing` is as in a scenario.
    `settings` are those of a run. The controller listens on loopback, on `port` or else a free one.
    With `forwarding="existing"`, here or in `settings`, the switches keep their rules and controller.
    """
    if capacity is not None and not 0 < capacity < math.inf:
        raise InputError(f"capacity: must be finite and above zero, not {capacity}")
    scenario = Scenario(Network(()), tuple(flows), policy, dict(options or {}), name="mininet", groups=groups or {})
    settings = settings or Settings()
    settings = replace(settings, forwarding=forwarding or settings.forwarding)
    return Enforcer(net, replace(scenario, routing=routing), capacity, settings, port)


def attached(net: Any) -> Enforcer | None:
    """Return the enforcer that a network has now, if any."""
    return _ATTACHED.get(net)


class Enforcer:
    """The controller of a Mininet network; `attach` makes one. Traffic that belongs to no flow is best effort.

    A change returns once the switches have confirmed it. One that fails raises, and leaves things as they were.
    """

    def __init__(
        self, net: Any, scenario: Scenario, capacity: float | None, settings: Settings, port: int | None
    ) -> None:
        earlier = attached(net)
        if earlier and not earlier._borrowed:  # so the existing forwarding is fairmeter's
            settings = replace(settings, forwarding="fairmeter")
        self._net = net
        self._capacity = capacity
        self._headroom = DEFAULT_HEADROOM if settings.headroom is None else settings.headroom
        self._settings = replace(settings, headroom=self._headroom)
        self._selectors: Mapping[str, Selector] = {}
        self._network: AttachedNetwork | None = None
        self._fingerprint: object = None  # of the network, just before it was last read
        self._waiting: dict[str, Flow] = {}  # flows whose host is on no switch
        self._borrowed: BorrowedSwitches | None = BorrowedSwitches() if settings.forwarding == "existing" else None
        self._refresh_lock = threading.RLock()
        make_allocator(scenario.policy, scenario.options.get(scenario.policy))
        wiring = read_network(net, capacity).wiring
        self._scenario = replace(scenario, network=wiring.network)
        check_flows(self._scenario, {})
        check_ends(wiring, scenario.flows)
        admit(self._scenario, self._headroom)
        require_started(net.switches)
        if earlier:
            earlier.close()
        self._daemon = find_daemon()
        self._port = free_port(port)
        self._client = ControllerClient(self._port, settings.runtime)
        try:
            self._client.read_meters()  # answers once it listens, so that the switches connect at their first try
            self.refresh()
            self._client.require_enforced()
        except BaseException:
            self.close()
            raise
        _ATTACHED[net] = self

    def __enter__(self) -> Enforcer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the controller. Its rules, meters and shaping stay, unless the forwarding was the switches' own."""
        if attached(self._net) is self:
            del _ATTACHED[self._net]
        if self._borrowed and self._network and self._client.controller.running:
            with suppress(RunError):
                self._client.controller.withdraw()
        self._client.controller.close()
        if self._borrowed:
            self._borrowed.give_back()
        if self._network:
            for switch in self._net.switches:
                vars(switch).pop("connected", None)
            self._network.close(keep_shaping=not self._borrowed)
            self._network = None

    @property
    def scenario(self) -> Scenario:
        """The network as it stands, the flows and the policy. Its `warnings` say what was assumed."""
        attached_network = self._open_network()
        network, _ = attached_network.testbed.read_link_states()
        notes = [*attached_network.state.notes, *attached_network.testbed.notes]
        if self._waiting:
            notes.append(f"{name_some(list(self._waiting))}: left out while a host is on no switch")
        return replace(self._scenario, network=network, warnings=tuple(notes))

    def add_flow(self, flow: Flow, only: Literal["tcp", "udp", "icmp"] | None = None, port: int | None = None) -> None:
        """Meter all IP from one host to another, or `only` one protocol, or only its destination `port`.

        A packet belongs to the narrowest flow that takes it. `measure` sends what the flow takes, and goes by its own
        `protocol` only where that leaves a choice.
        """
        scenario = replace(self._scenario, flows=(*self._scenario.flows, flow))
        self._change(scenario, {**self._selectors, flow.name: selector_for(flow, only, port)})

    def remove_flow(self, name: str) -> None:
        """Remove a flow, and give its share to the others."""
        self._flow_named(name)
        flows = tuple(flow for flow in self._scenario.flows if flow.name != name)
        selectors = {other: selector for other, selector in self._selectors.items() if other != name}
        self._change(replace(self._scenario, flows=flows), selectors)

    def set_flows(self, flows: Iterable[Flow]) -> None:
        """Replace all the flows in one step. One that keeps its name stays narrowed as it was."""
        scenario = replace(self._scenario, flows=tuple(flows))
        names = {flow.name for flow in scenario.flows}
        self._change(scenario, {name: selector for name, selector in self._selectors.items() if name in names})
        self._waiting = {}

    def set_group(self, name: str, group: Group | None) -> None:
        """Give a group its weight and limit. With None it has weight 1 and no limit, as one that is not listed."""
        groups = dict(self._scenario.groups)
        if group is None:
            groups.pop(name, None)
        else:
            groups[name] = group
        self._change(replace(self._scenario, groups=groups), self._selectors)

    def can_join(self, src: str, dst: str) -> bool:
        """Return whether a flow can join two hosts: both have addresses, and no router lies between them."""
        try:
            check_ends(self._open_network().state.wiring, [Flow("probe", src, dst)])
        except (InputError, KeyError):
            return False
        return True

    def traffic_of(self, name: str) -> str:
        """Describe what a flow takes of the traffic between its hosts, such as `all IPv4` or `tcp to port 80`."""
        flow = self._flow_named(name)
        has_ipv6 = self._has_ipv6(flow.src) and self._has_ipv6(flow.dst)
        return describe_selector(self._selectors.get(name, Selector()), has_ipv6=has_ipv6)

    def set_policy(self, policy: str, /, **options: Any) -> None:
        """Change the policy. `options` are added to those that it has been given before."""
        options = {**self._scenario.options.get(policy, {}), **options}
        make_allocator(policy, options)
        stored = dict(self._scenario.options)
        if options:
            stored[policy] = options
        self._change(replace(self._scenario, policy=policy, options=stored), self._selectors)

    def allocation(self) -> Allocation:
        """Return what is on the switches, once the controller has dealt with any link that went down or came up."""
        status = self._require()
        scenario = self.scenario
        described = self._client.describe()
        if described is None:
            raise RunError("the controller has no allocation")
        problem = replace(scenario.problem(), network=scenario.network.scaled(1 - self._headroom))
        return installed_allocation(problem, status, described)

    def meters(self) -> dict[str, FlowMeters]:
        """Return the meters of each flow that has any, with their counts since the flow was first metered."""
        status = self._require()
        _, counts = self._client.read_meters()
        return installed_meters(status, counts)

    def measure(self, duration: float | None = None, *, flows: Iterable[Flow] | None = None) -> Result:
        """Send traffic through the flows, or through others for the while, and return what `run` would.

        Meanwhile the meters take only this traffic, and any other is best effort. One of the other `flows` that
        has the name of an enforced flow is narrowed as that is.
        """
        self.refresh(if_changed=True)  # or a limit of the user's that is new would be lost
        attached_network = self._open_network()
        settings = self._settings if duration is None else replace(self._settings, duration=duration)
        self._require()
        scenario = replace(self.scenario, warnings=attached_network.state.notes, degraded=flows is None)
        if flows is not None:
            scenario = replace(scenario, flows=tuple(flows))
            check_flows(scenario, None)
        try:
            return measure(attached_network, self._client, scenario, self._selectors, settings)
        finally:
            self._enforce()
            self._client.settle()

    def refresh(self, *, if_changed: bool = False) -> bool:
        """Read the network again, after switches were restarted, or nodes, links, limits or addresses were changed.

        With `if_changed` it does nothing, and costs little, if all is as it was. Returns whether it acted.
        """
        with self._refresh_lock:
            if not self._client.controller.running:
                self._open_network()  # raises, with the reason
            current = fingerprint(self._net)
            if if_changed and current == self._fingerprint:
                return False
            self._fingerprint = None  # and so it stays if the network is refused
            state = read_network(self._net, self._capacity, self._settings.forwarding)
            unchanged = if_changed and self._network is not None and self._network.is_current(state)
            if unchanged:
                self._fingerprint = current
            else:
                self._adopt(state)
            return not unchanged

    def _adopt(self, state: NetworkState) -> None:
        """Enforce the flows on the network as it was just read."""
        network = state.wiring.network
        switches = list(state.wiring.switches.values())
        flows = self._waiting | {flow.name: flow for flow in self._scenario.flows}
        waiting = {name: flow for name, flow in flows.items() if not {flow.src, flow.dst} <= network.index.keys()}
        present = tuple(flow for name, flow in flows.items() if name not in waiting)
        scenario = replace(self._scenario, network=network, flows=present)
        check_flows(scenario, self._selectors)
        require_started(switches)
        if self._borrowed:
            datapath = self._borrowed.take(switches, self._settings.datapath)
        else:
            datapath = fit_switches(switches, self._settings.datapath)
            connect_switches(switches, self._port)
        if self._network:
            self._network.hand_over(state)
        self._network = AttachedNetwork(state, datapath, self._daemon, self._headroom, self.refresh)
        self._scenario = scenario
        self._waiting = waiting
        self._client.testbed = self._network.testbed
        self._enforce()
        self._client.settle(for_switches=True)
        self._network.end_take_over()
        self._enforce()
        self._client.settle()
        if not self._borrowed:
            for switch in switches:  # Mininet asks Open vSwitch's database, which is up to 5 s behind
                switch.connected = partial(self._is_connected, switch.name)

    def _flow_named(self, name: str) -> Flow:
        flows = {flow.name: flow for flow in self._scenario.flows}
        if name not in flows:
            raise InputError(f"no flow is called {name}; {suggest(name, list(flows))}")
        return flows[name]

    def _has_ipv6(self, host: str) -> bool:
        addresses = self._network.state.wiring.addresses if self._network else None
        return addresses is not None and any(prefix.version == 6 for prefix in addresses[host])

    def _is_connected(self, switch: str) -> bool:
        return self._client.controller.running and switch not in self._client.status.disconnected

    def _open_network(self) -> AttachedNetwork:
        if self._network is None or not self._client.controller.running:
            raise RunError(self._client.controller.failure or "the enforcer is closed")
        return self._network

    def _enforce(self) -> None:
        self._client.submit(self._scenario, self._selectors, self._settings)

    def _require(self) -> Status:
        self._open_network()
        return self._client.require_enforced(for_switches=False)

    def _change(self, scenario: Scenario, selectors: Mapping[str, Selector]) -> None:
        """Check and enforce new flows, groups or a new policy. If that fails, go back to the old ones."""
        wiring = self._open_network().state.wiring
        check_flows(scenario, selectors)
        known = {(flow.src, flow.dst) for flow in self._scenario.flows}
        check_ends(wiring, (flow for flow in scenario.flows if (flow.src, flow.dst) not in known))
        # Minimums that a narrowed link has cut must not block the changes that promise nothing new.
        promised = {flow for flow in scenario.flows if flow.minimum}
        same_policy = scenario.policy == self._scenario.policy and scenario.options == self._scenario.options
        promises_nothing_new = same_policy and promised <= set(self._scenario.flows)
        admit(replace(scenario, degraded=promises_nothing_new), self._headroom)
        before = self._scenario, self._selectors
        self._scenario, self._selectors = scenario, selectors
        try:
            self._enforce()
            self._require()
        except FairmeterError:
            self._scenario, self._selectors = before
            self._enforce()
            self._client.settle()
            raise
