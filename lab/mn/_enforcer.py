"""Enforces a policy on a running Mininet network."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from fairmeter._errors import FairmeterError, InputError, RunError, name_some
from fairmeter._model import Flow, Group, Network
from fairmeter._policies import make_allocator, suggest
from fairmeter._problems import Allocation
from fairmeter._results import Result
from fairmeter._scenarios import Scenario, admit
from fairmeter.controller._interface import DEFAULT_HEADROOM, Selector, Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._settings import Settings
from fairmeter.lab.mn._flows import check_ends, check_flows, describe_selector, selector_for
from fairmeter.lab.mn._installed import FlowMeters, installed_allocation, installed_meters
from fairmeter.lab.mn._measuring import measure
from fairmeter.lab.mn._network import (
    AttachedNetwork,
    BorrowedSwitches,
    Reading,
    connect_switches,
    fit_switches,
    free_port,
    read_network,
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
    `groups` gives the flows' groups their weights and limits. `routing` is `shortest` or `ecmp`.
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
    """The enforcer that a network has now."""
    return _ATTACHED.get(net)


def attached_networks() -> list[Any]:
    """The networks that have an enforcer."""
    return list(_ATTACHED)


class Enforcer:
    """The controller of a Mininet network; `attach` makes one. Traffic that belongs to no flow is best effort.

    A change returns once the switches have confirmed it. One that fails raises, and leaves things as they were.
    """

    def __init__(
        self, net: Any, scenario: Scenario, capacity: float | None, settings: Settings, port: int | None
    ) -> None:
        if (earlier := attached(net)) and not earlier._borrowed:  # so the existing forwarding is fairmeter's
            settings = replace(settings, forwarding="fairmeter")
        self._headroom = DEFAULT_HEADROOM if settings.headroom is None else settings.headroom
        self._net, self._capacity, self._settings = net, capacity, replace(settings, headroom=self._headroom)
        self._selectors: Mapping[str, Selector] = {}
        self._site: AttachedNetwork | None = None
        self._waiting: dict[str, Flow] = {}  # flows whose host is on no switch
        self._borrowed: BorrowedSwitches | None = BorrowedSwitches() if settings.forwarding == "existing" else None
        self._refreshing = threading.RLock()
        make_allocator(scenario.policy, scenario.options.get(scenario.policy))
        wiring = read_network(net, capacity).wiring
        self._scenario = replace(scenario, network=wiring.network)
        check_flows(self._scenario, {})
        check_ends(wiring, scenario.flows)
        admit(self._scenario, self._headroom)
        require_started(net.switches)
        if earlier:
            earlier.close()
        self._daemon, self._port = find_daemon(), free_port(port)
        self._client = ControllerClient(self._port, settings.runtime)
        try:
            self._client.counters()  # answers once it listens, so that the switches connect at their first try
            self.refresh()
            self._client.require()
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
        if self._borrowed and self._site and self._client.controller.running:
            with suppress(RunError):
                self._client.controller.withdraw()
        self._client.controller.close()
        if self._borrowed:
            self._borrowed.give_back()
        if self._site:
            for switch in self._net.switches:
                vars(switch).pop("connected", None)
            self._site.close(keep_shaping=not self._borrowed)
            self._site = None

    @property
    def scenario(self) -> Scenario:
        """The network as it stands, the flows and the policy. Its `warnings` say what was assumed."""
        site = self._open_site()
        network = site.testbed.read_link_states()[0]
        notes = [*site.reading.notes, *site.testbed.notes]
        if self._waiting:
            notes.append(f"{name_some(list(self._waiting))}: left out while a host is on no switch")
        return replace(self._scenario, network=network, warnings=tuple(notes))

    def add_flow(self, flow: Flow, only: Literal["tcp", "udp", "icmp"] | None = None, port: int | None = None) -> None:
        """Meter all IP from one host to another, or `only` one protocol, or only its destination `port`.

        A packet belongs to the narrowest flow that takes it. The flow's own `protocol` is what `measure` sends.
        """
        scenario = replace(self._scenario, flows=(*self._scenario.flows, flow))
        self._change(scenario, {**self._selectors, flow.name: selector_for(flow, only, port)})

    def remove_flow(self, name: str) -> None:
        """Remove a flow, and give its share to the others."""
        self.traffic_of(name)
        flows = tuple(flow for flow in self._scenario.flows if flow.name != name)
        selectors = {other: each for other, each in self._selectors.items() if other != name}
        self._change(replace(self._scenario, flows=flows), selectors)

    def set_flows(self, flows: Iterable[Flow]) -> None:
        """Replace all the flows in one step. One that keeps its name stays narrowed as it was."""
        scenario = replace(self._scenario, flows=tuple(flows))
        names = {flow.name for flow in scenario.flows}
        self._change(scenario, {name: each for name, each in self._selectors.items() if name in names})
        self._waiting = {}

    def set_group(self, name: str, group: Group | None) -> None:
        """Give a group its weight and limit. With None it has weight 1 and no limit, as one that is not listed."""
        groups = {each: own for each, own in {**self._scenario.groups, name: group}.items() if own is not None}
        self._change(replace(self._scenario, groups=groups), self._selectors)

    def can_join(self, src: str, dst: str) -> bool:
        """Whether there can be a flow from one host to another: both have addresses, and no router lies between."""
        try:
            check_ends(self._open_site().reading.wiring, [Flow("trial", src, dst)])
        except (InputError, KeyError):
            return False
        return True

    def traffic_of(self, name: str) -> str:
        """What a flow takes of the traffic between its hosts, such as `all IPv4` or `tcp to port 80`."""
        if name not in (names := [flow.name for flow in self._scenario.flows]):
            raise InputError(f"no flow is called {name}; {suggest(name, names)}")
        flow, behind = self._scenario.flows[names.index(name)], self._site and self._site.reading.wiring.addresses
        has_ipv6 = behind and all(any(each.version == 6 for each in behind[end]) for end in (flow.src, flow.dst))
        return describe_selector(self._selectors.get(name, Selector()), has_ipv6=bool(has_ipv6))

    def set_policy(self, policy: str, /, **options: Any) -> None:
        """Change the policy. `options` are added to those that it has been given before."""
        options = {**self._scenario.options.get(policy, {}), **options}
        make_allocator(policy, options)
        stored = {**self._scenario.options, **({policy: options} if options else {})}
        self._change(replace(self._scenario, policy=policy, options=stored), self._selectors)

    def allocation(self) -> Allocation:
        """What is on the switches, once the controller has dealt with any link that went down or came up."""
        status, scenario = self._require(), self.scenario
        if (described := self._client.describe()) is None:
            raise RunError("the controller has no allocation")
        problem = replace(scenario.problem(), network=scenario.network.scaled(1 - self._headroom))
        return installed_allocation(problem, status, described)

    def meters(self) -> dict[str, FlowMeters]:
        """The meters of each flow that has any, with the switches' counts since the flow was first metered."""
        return installed_meters(self._require(), self._client.counters()[1])

    def measure(self, duration: float | None = None, *, flows: Iterable[Flow] | None = None) -> Result:
        """Send traffic through the flows, or through others for the while, and return what `run` would.

        Meanwhile the meters take only this traffic, and any other is best effort.
        """
        self.refresh(if_changed=True)  # or a limit of the user's that is new would be lost
        site = self._open_site()
        settings = self._settings if duration is None else replace(self._settings, duration=duration)
        self._require()
        scenario = replace(self.scenario, warnings=site.reading.notes, degraded=flows is None)
        if flows is not None:
            scenario = replace(scenario, flows=tuple(flows))
            check_flows(scenario, None)
        try:
            return measure(site, self._client, scenario, settings)
        finally:
            self._enforce()
            self._client.settle()

    def refresh(self, *, if_changed: bool = False) -> bool:
        """Read the network again, after switches were restarted, or nodes, links, limits or addresses were changed.

        That empties the links' queues, so `if_changed` leaves them alone if all is as it was. Returns whether it acted.
        """
        with self._refreshing:
            if not self._client.controller.running:
                self._open_site()
            reading = read_network(self._net, self._capacity, self._settings.forwarding)
            if if_changed and self._site and reading.shaped and reading.marks == self._site.reading.marks:
                return False
            self._take_up(reading)
            return True

    def _take_up(self, reading: Reading) -> None:
        network, switches = reading.wiring.network, list(reading.wiring.switches.values())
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
        if self._site:
            self._site.make_way(reading)
        self._site = AttachedNetwork(reading, datapath, self._daemon, self._headroom, self.refresh)
        self._scenario, self._waiting, self._client.testbed = scenario, waiting, self._site.testbed
        self._enforce()
        self._client.settle(for_switches=True)
        for switch in (
            () if self._borrowed else switches
        ):  # Mininet asks Open vSwitch's database, which is up to 5 s behind
            switch.connected = partial(self._is_connected, switch.name)

    def _is_connected(self, switch: str) -> bool:
        return self._client.controller.running and switch not in self._client.status.disconnected

    def _open_site(self) -> AttachedNetwork:
        if self._site is None or not self._client.controller.running:
            raise RunError(self._client.controller.failure or "the enforcer is closed")
        return self._site

    def _enforce(self) -> None:
        self._client.enforce(self._scenario, self._selectors, self._settings)

    def _require(self) -> Status:
        self._open_site()
        return self._client.require(for_switches=False)

    def _change(self, scenario: Scenario, selectors: Mapping[str, Selector]) -> None:
        wiring = self._open_site().reading.wiring
        check_flows(scenario, selectors)
        known = {(flow.src, flow.dst) for flow in self._scenario.flows}
        check_ends(wiring, (flow for flow in scenario.flows if (flow.src, flow.dst) not in known))
        # Minimums that a narrowed link has cut must not block the changes that promise nothing new.
        promised = {flow for flow in scenario.flows if flow.minimum}
        nothing_new = promised <= set(self._scenario.flows) and scenario.policy == self._scenario.policy
        admit(replace(scenario, degraded=nothing_new and scenario.options == self._scenario.options), self._headroom)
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
