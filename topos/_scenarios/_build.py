"""Turns a scenario document into a `Scenario`."""

import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fairmeter._errors import InputError, name_some
from fairmeter._model import Flow, Group, Host, Network, as_flows
from fairmeter._policies import allocator_class, is_policy_file, make_allocator, policies, seen_from, suggest
from fairmeter._problems import Problem
from fairmeter._scenarios import Event, Moment, Scenario
from fairmeter.topos._input import Document, is_bare, note, note_look_alikes
from fairmeter.topos._limits import MAX_FLOWS, MAX_HOPS, MAX_LINKS, MAX_NODES, check_count
from fairmeter.topos._scenarios._flows import generated_flows, listed_flows
from fairmeter.topos._scenarios._sources import resolve_source
from fairmeter.topos._schema import ScenarioEntry, TopologyEntry, validate
from fairmeter.topos._topology import DEFAULT_CAPACITY, Edge, Topology

_SAMPLE = 100  # flows whose paths stand for all


def build(document: Document, name: str, topology: Topology | None = None) -> Scenario:
    """Check a document from end to end, and note what had to be assumed. `topology` is its source, if already read."""
    _check_sizes(document)
    entry = validate(document)
    topology = topology or _topology(document, entry.topology)
    warnings = list(topology.warnings)
    network = _network(document, entry.topology, topology, warnings)
    flows = _flows(document, entry, topology, network, warnings)
    _check_policies(document, entry, warnings)
    policy = seen_from(document.folder, entry.policy)
    options = _options(document, entry, topology)
    groups = _groups(entry, flows, warnings)
    scenario = Scenario(
        network, tuple(flows), policy, options, name, tuple(warnings), groups=groups, routing=entry.routing
    )
    return replace(scenario, events=tuple(_events(document, entry, scenario)))


def build_network(document: Document, name: str, topology: Topology | None, keep_capacities: bool) -> Scenario:
    """As `build`, for the network and the policies' options alone."""
    _check_sizes(document)
    entry = validate(document)
    topology = topology or _topology(document, entry.topology)
    warnings = list(topology.warnings)
    network = _network(document, entry.topology, topology, warnings if keep_capacities else [])
    _check_policies(document, entry, warnings)
    options = _options(document, entry, topology)
    return Scenario(network, (), options=options, name=name, warnings=tuple(warnings))


def _options(document: Document, entry: ScenarioEntry, topology: Topology) -> dict[str, Mapping[str, Any]]:
    options = dict(topology.options)
    for each, stated in entry.options.items():
        options[seen_from(document.folder, each)] = {**topology.options.get(each, {}), **stated}
    return options


def _groups(entry: ScenarioEntry, flows: list[Flow], warnings: list[str]) -> dict[str, Group]:
    """A flow may name a group that is not listed, so a misspelling shows only as a listed group with no flows."""
    if entry.groups:
        named = {flow.group for flow in flows} | {event.group for event in entry.events}
        for name in (name for name in entry.groups if name not in named):
            unlisted = sorted(each for each in named if each and each not in entry.groups)
            hint = f"; flows name the unlisted {name_some(unlisted)}" if unlisted else ""
            warnings.append(f"groups.{name} has no effect, since no flow is in it{hint}")
    return {name: Group(**dict(group)) for name, group in entry.groups.items()}


def _events(document: Document, entry: ScenarioEntry, scenario: Scenario) -> Iterator[Event]:
    for number, stated in enumerate(entry.events):
        stated.policy = stated.policy and seen_from(document.folder, stated.policy)
        with document.at(("events", number)):
            event = Event(**dict(stated))
            Moment(scenario).after(event)
        if "demand" in stated.model_fields_set and event.flow and "demand" not in event.flow_changes:
            yield Event(event.at, flow=event.flow)  # `demand: null`, which one event cannot say beside other changes
        yield event


def _check_sizes(document: Document) -> None:
    """Refuse lists that are too long before their items are checked."""
    for place, limit in (
        (("flows",), MAX_FLOWS),
        (("topology", "links"), MAX_LINKS),
        (("topology", "switches"), MAX_NODES),
        (("topology", "hosts"), MAX_NODES),
    ):
        items = document.data
        for key in place:
            items = items.get(key) if isinstance(items, dict) else None
        if isinstance(items, list):
            with document.at(place):
                check_count(len(items), limit, place[-1])


def _topology(document: Document, entry: TopologyEntry) -> Topology:
    if entry.source is None:
        if not (entry.links or entry.switches or entry.hosts):
            raise document.error(("topology",), "needs links or a source")
        for number, link in enumerate(entry.links):
            if link.src == link.dst:
                raise document.error(("topology", "links", number, "to"), "a link must join two switches")
            if link.loss >= 0.1 and is_bare(str(document.data["topology"]["links"][number]["loss"])):
                note(f"link {link.src} - {link.dst}: a bare loss is a share, so {link.loss:g} is {link.loss:.0%}")
        first_links: dict[str, int] = {}
        for number, link in enumerate(entry.links):
            first_links.setdefault(link.src, number)
            first_links.setdefault(link.dst, number)
        note_look_alikes(
            first_links, lambda name: document.locate(("topology", "links", first_links[name])) or "topology"
        )
        return Topology(tuple(Edge(**dict(link)) for link in entry.links))
    if entry.links:
        raise document.error(("topology", "links"), "give either links or a source, not both")
    with document.at(("topology", "source")):
        return resolve_source(entry.source, document.folder)


def _network(document: Document, entry: TopologyEntry, topology: Topology, warnings: list[str]) -> Network:
    if entry.capacity is None and (unknown := sum(edge.capacity is None for edge in topology.edges)):
        warnings.append(
            f"no capacity is given for {unknown} of {len(topology.edges)} links, so each gets "
            f"{DEFAULT_CAPACITY:g} Mbit/s; set topology.capacity in a scenario file to choose another"
        )
    topology = replace(topology, switches=(*topology.switches, *entry.switches))
    network = topology.network(entry.capacity or DEFAULT_CAPACITY)
    with document.at(("topology",)):
        check_count(len(network.nodes) + len(entry.hosts), MAX_NODES, "nodes")

    switches = network.switches or tuple(host.switch for host in entry.hosts)
    known, taken = set(switches), {*switches, *network.nodes}
    for number, host in enumerate(entry.hosts):
        place = ("topology", "hosts", number)
        if host.name in taken:
            raise document.error((*place, "name"), f"another host or a switch is called {host.name}")
        if host.switch not in known:
            hint = suggest(host.switch, switches)
            raise document.error((*place, "switch"), f"no switch is called {host.switch}; {hint}")
        taken.add(host.name)
    for node in entry.positions:
        if node not in taken:
            cause = f"no host or switch has that name; {suggest(node, sorted(taken))}"
            raise document.error(("topology", "positions", node), cause)
    return replace(
        network,
        hosts=(*network.hosts, *(Host(**dict(host)) for host in entry.hosts)),
        positions={**network.positions, **entry.positions},
        scale=entry.scaled_by,
    )


def _flows(
    document: Document, entry: ScenarioEntry, topology: Topology, network: Network, warnings: list[str]
) -> list[Flow]:
    if isinstance(entry.flows, list):
        flows = listed_flows(document, entry.flows, network)
    elif entry.flows is None and entry.workloads:
        flows = []
    else:
        flows = generated_flows(document, entry.flows, topology, network)
    if entry.workloads:
        from fairmeter.topos._workloads import workload_flows

        flows += workload_flows(document, entry.workloads, network, flows, entry.routing == "ecmp")
    if not flows:
        raise document.error(("flows",), "there are no flows")
    if len(flows) * len(network.switches) > MAX_HOPS:
        sample = random.Random(0).sample(flows, min(_SAMPLE, len(flows)))
        hops = len(Problem(network, tuple(sample)).routing.arcs) * len(flows) // len(sample)
        with document.at(("flows",)):
            check_count(hops, MAX_HOPS, "hops, as estimated for all their paths,")

    if unrouted := _unrouted(network, flows):
        first = flows[unrouted[0]]
        if isinstance(entry.flows, list) and not entry.allow_unrouted:
            if first.path:
                raise document.error(("flows", unrouted[0], "path"), "a link on it is down")
            raise document.error(("flows", unrouted[0]), f"there is no route from {first.src} to {first.dst}")
        warnings.append(
            f"there is no route for {len(unrouted)} of {len(flows)} flows, such as {first.name}; they get nothing"
        )
    return flows


def _unrouted(network: Network, flows: list[Flow]) -> list[int]:
    """The flows with no route. If a hub can reach every switch and be reached, many flows need not be routed."""
    hub, *others = network.switches
    if len(flows) > 2 * len(others) and all(flow.path is None for flow in flows):
        probes = as_flows([*((hub, other) for other in others), *((other, hub) for other in others)])
        if Problem(network, probes).routing.counts.all():
            return []
    return [number for number, count in enumerate(Problem(network, tuple(flows)).routing.counts.tolist()) if not count]


def _check_policies(document: Document, entry: ScenarioEntry, warnings: list[str]) -> None:
    with document.at(("policy",)):
        allocator_class(seen_from(document.folder, entry.policy))
    for policy, options in entry.options.items():
        if policy not in policies() and not is_policy_file(policy):
            hint = suggest(policy, policies())
            warnings.append(f"options.{policy} is ignored, since no such policy is installed; {hint}")
            continue
        found = seen_from(document.folder, policy)
        try:
            make_allocator(found, options)
        except InputError as error:
            # A message about an option starts with its dotted name.
            field, _, cause = str(error).removeprefix(f"options.{found}").partition(": ")
            if not str(error).startswith("options."):
                field, cause = "", str(error)
            raise document.error(("options", policy, *field.split(".")[1:]), cause) from None
