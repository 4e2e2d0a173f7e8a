"""Check a scenario document from end to end, and build the `Scenario`."""

import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from fairmeter._errors import InputError, name_some
from fairmeter._model import Flow, Group, Host, Network, as_flows
from fairmeter._policy import allocator_class, is_policy_file, make_allocator, policies, resolve_policy_path, suggest
from fairmeter._problem import Problem
from fairmeter._routing_rule import RoutingRule
from fairmeter._scenario import Event, Moment, Scenario
from fairmeter._series import DemandSeries
from fairmeter.topos._input._diagnostics import Location, note, note_similar_names
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._headings import is_bare
from fairmeter.topos._limits import MAX_FLOWS, MAX_HOPS, MAX_LINKS, MAX_NODES, check_count
from fairmeter.topos._scenarios._events import split_events
from fairmeter.topos._scenarios._flows import generated_flows, listed_flows, read_flows
from fairmeter.topos._scenarios._sources import resolve_source
from fairmeter.topos._schema import SUSPECT_BARE_LOSS, LinkEntry, ScenarioEntry, listed_edges, validate
from fairmeter.topos._topology import DEFAULT_CAPACITY, Topology

_SAMPLED_FLOWS = 100  # whose paths are followed to estimate the hops of all
_MAX_LENGTHS = {
    ("flows",): MAX_FLOWS,
    ("topology", "links"): MAX_LINKS,
    ("topology", "switches"): MAX_NODES,
    ("topology", "hosts"): MAX_NODES,
}


def build(document: Document, name: str, topology: Topology | None = None) -> Scenario:
    """Build the scenario called `name`. `topology` stands for the document's source, if that is already read."""
    builder = _ScenarioBuilder(document, topology)
    network = builder.network(warn_of_capacities=True)
    flows = builder.flows(network)
    policy = builder.policy()
    options = builder.options()
    groups = builder.groups(flows)
    scenario = Scenario(
        network,
        tuple(flows),
        policy=policy,
        options=options,
        name=name,
        warnings=tuple(builder.warnings),
        groups=groups,
        routing=builder.entry.routing,
        series=builder.series,
    )
    return replace(scenario, events=tuple(builder.events(scenario)))


def build_without_flows(
    document: Document, name: str, topology: Topology | None, *, warn_of_capacities: bool
) -> Scenario:
    """Build a scenario that has only the network and the policies' options."""
    builder = _ScenarioBuilder(document, topology)
    network = builder.network(warn_of_capacities=warn_of_capacities)
    builder.policy()  # unused, but checked
    options = builder.options()
    return Scenario(network, (), options=options, name=name, warnings=tuple(builder.warnings))


class _ScenarioBuilder:
    """Builds the parts of a scenario from its document, and collects the warnings about them."""

    def __init__(self, document: Document, topology: Topology | None) -> None:
        _check_lengths(document)
        self._document = document = split_events(document)
        self.entry: ScenarioEntry = validate(document)
        self._topology = topology or self._read_topology()
        self.warnings = list(self._topology.warnings)
        self.series: DemandSeries | None = None  # known once the flows are made

    def _read_topology(self) -> Topology:
        document = self._document
        stated = self.entry.topology
        if stated.source is None:
            if not (stated.links or stated.switches or stated.hosts):
                raise document.error(("topology",), "needs links or a source")
            _check_links(document, stated.links)
            return Topology(listed_edges(stated.links))
        if stated.links:
            raise document.error(("topology", "links"), "give either links or a source, not both")
        with document.at(("topology", "source")):
            return resolve_source(stated.source, document.folder)

    def network(self, *, warn_of_capacities: bool) -> Network:
        """Fill in the missing capacities, and add the document's switches, hosts and positions to its topology."""
        stated = self.entry.topology
        capacity = stated.capacity
        if capacity is None:
            capacity = DEFAULT_CAPACITY
            edges = self._topology.edges
            unknown = sum(edge.capacity is None for edge in edges)
            if unknown and warn_of_capacities:
                self.warnings.append(
                    f"no capacity is given for {unknown} of {len(edges)} links, so each gets "
                    f"{DEFAULT_CAPACITY:g} Mbit/s; set topology.capacity in a scenario file to choose another"
                )
        topology = replace(self._topology, switches=(*self._topology.switches, *stated.switches))
        network = topology.network(capacity)
        with self._document.at(("topology",)):
            check_count(len(network.nodes) + len(stated.hosts), MAX_NODES, "nodes")
        self._check_hosts_and_positions(network)
        return replace(
            network,
            hosts=(*network.hosts, *(Host(**dict(host)) for host in stated.hosts)),
            positions={**network.positions, **stated.positions},
            scale=stated.scaled_by,
        )

    def _check_hosts_and_positions(self, network: Network) -> None:
        stated = self.entry.topology
        switches = network.switches or tuple(host.switch for host in stated.hosts)  # hosts alone imply their switches
        known_switches = set(switches)
        names = {*switches, *network.nodes}
        for index, host in enumerate(stated.hosts):
            place = ("topology", "hosts", index)
            if host.name in names:
                raise self._document.error((*place, "name"), f"another host or a switch is called {host.name}")
            if host.switch not in known_switches:
                cause = f"no switch is called {host.switch}; {suggest(host.switch, switches)}"
                raise self._document.error((*place, "switch"), cause)
            names.add(host.name)
        for node in stated.positions:
            if node not in names:
                cause = f"no host or switch has that name; {suggest(node, sorted(names))}"
                raise self._document.error(("topology", "positions", node), cause)

    def flows(self, network: Network) -> list[Flow]:
        """Make the listed or generated flows with their series, and then the workloads' transfers."""
        document = self._document
        entry = self.entry
        if isinstance(entry.flows, list):
            flows = listed_flows(document, entry.flows, network)
        elif entry.flows is None and entry.workloads:
            flows = []
        else:
            flows, self.series = generated_flows(document, entry.flows, self._topology, network)
        if entry.series:
            from fairmeter.topos._scenarios._series import stated_series

            if self.series:
                raise document.error(("series",), "the flows already come from a series")
            self.series = stated_series(document, entry.series, flows, network, partial(read_flows, document, network))
        if entry.workloads:
            from fairmeter.topos._workloads import workload_flows

            rule = RoutingRule.parse(entry.routing)
            flows += workload_flows(document, entry.workloads, network, other_flows=flows, rule=rule)
        if not flows:
            raise document.error(("flows",), "there are no flows")
        if len(flows) * len(network.switches) > MAX_HOPS:  # otherwise no paths can be too long
            hops = _estimate_hops(network, flows)
            with document.at(("flows",)):
                check_count(hops, MAX_HOPS, "hops, as estimated for all their paths,")
        self._check_routes(network, flows)
        return flows

    def _check_routes(self, network: Network, flows: list[Flow]) -> None:
        """Refuse a listed flow that has no route, unless the scenario allows it. Warn of any other."""
        unrouted = _find_unrouted(network, flows)
        if not unrouted:
            return
        index = unrouted[0]
        flow = flows[index]
        if isinstance(self.entry.flows, list) and not self.entry.allow_unrouted:
            if flow.path:
                raise self._document.error(("flows", index, "path"), "a link on it is down")
            raise self._document.error(("flows", index), f"there is no route from {flow.src} to {flow.dst}")
        self.warnings.append(
            f"there is no route for {len(unrouted)} of {len(flows)} flows, such as {flow.name}; they get nothing"
        )

    def policy(self) -> str:
        """Check the policy, and return its name or the path to its file."""
        with self._document.at(("policy",)):
            policy = resolve_policy_path(self._document.folder, self.entry.policy)
            allocator_class(policy)
        return policy

    def options(self) -> dict[str, Mapping[str, Any]]:
        """Check each policy's options, and lay them over those that came with the topology."""
        defaults = self._topology.options
        options = dict(defaults)
        for key, stated in self.entry.options.items():
            policy = resolve_policy_path(self._document.folder, key)
            options[policy] = {**defaults.get(key, {}), **stated}
            if key not in policies() and not is_policy_file(key):
                hint = suggest(key, policies())
                self.warnings.append(f"options.{key} is ignored, since no such policy is installed; {hint}")
                continue
            try:
                make_allocator(policy, stated)
            except InputError as error:
                if error.place[:1] != ("options",):
                    raise self._document.error(("options", key), error) from None
                # The error knows a policy's file by its path, and the document knows it by `key`.
                raise self._document.error(("options", key, *error.place[2:]), error.cause) from None
        return options

    def groups(self, flows: list[Flow]) -> dict[str, Group]:
        """Make the listed groups, and warn of empty ones.

        A flow may name a group that is not listed, so a misspelt name shows only as a listed group with no flows.
        """
        listed = self.entry.groups
        used = {flow.group for flow in flows} | {event.group for event in self.entry.events}
        unlisted = sorted(name for name in used if name and name not in listed)
        hint = f"; flows name the unlisted {name_some(unlisted)}" if unlisted else ""
        for name in listed:
            if name not in used:
                self.warnings.append(f"groups.{name} has no effect, since no flow is in it{hint}")
        return {name: Group(**dict(group)) for name, group in listed.items()}

    def events(self, scenario: Scenario) -> Iterator[Event]:
        """Yield the events, checking that each can be applied to the scenario."""
        for index, stated in enumerate(self.entry.events):
            if stated.policy:
                stated.policy = resolve_policy_path(self._document.folder, stated.policy)
            with self._document.at(("events", index)):
                event = Event(**dict(stated))
                Moment(scenario).after(event)
            # One `Event` cannot say `demand: null` beside other changes, so that takes an event of its own.
            if "demand" in stated.model_fields_set and event.flow and "demand" not in event.flow_changes:
                yield Event(event.at, flow=event.flow)
            yield event


def _check_lengths(document: Document) -> None:
    """Refuse lists that are too long, before their items are checked."""
    for place, limit in _MAX_LENGTHS.items():
        value = document.data
        for key in place:
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, list):
            with document.at(place):
                check_count(len(value), limit, items=place[-1])


def _check_links(document: Document, links: list[LinkEntry]) -> None:
    """Refuse a link from a switch to itself. Warn of a suspect loss, and of names that differ only slightly."""
    first_links: dict[str, int] = {}  # the index of the link that first names each switch
    for index, link in enumerate(links):
        if link.src == link.dst:
            raise document.error(("topology", "links", index, "to"), "a link must join two switches")
        if link.loss >= SUSPECT_BARE_LOSS and is_bare(str(document.data["topology"]["links"][index]["loss"])):
            note(f"link {link.src} - {link.dst}: a bare loss is a share, so {link.loss:g} is {link.loss:.0%}")
        first_links.setdefault(link.src, index)
        first_links.setdefault(link.dst, index)

    def locate(switch: str) -> Location:
        if not document.name:
            return Location("", place=("topology",))
        line = document.locate(("topology", "links", first_links[switch])).line
        return Location(document.name, line)

    note_similar_names(first_links, locate)


def _estimate_hops(network: Network, flows: list[Flow]) -> int:
    sample = random.Random(0).sample(flows, min(_SAMPLED_FLOWS, len(flows)))
    sampled_hops = len(Problem(network, tuple(sample)).routing.arcs)
    return sampled_hops * len(flows) // len(sample)


def _find_unrouted(network: Network, flows: list[Flow]) -> list[int]:
    """List the indices of the flows that have no route."""
    # If one switch reaches all others and all reach it, every unpinned flow has a route. That may be quicker to check.
    hub, *others = network.switches
    if len(flows) > 2 * len(others) and all(flow.path is None for flow in flows):
        outward = [(hub, other) for other in others]
        inward = [(other, hub) for other in others]
        if Problem(network, as_flows(outward + inward)).routing.counts.all():
            return []
    path_counts = Problem(network, tuple(flows)).routing.counts.tolist()
    return [index for index, count in enumerate(path_counts) if count == 0]
