"""What events do to a scenario."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING

from fairmeter._errors import InputError
from fairmeter._event import Event
from fairmeter._network import Network
from fairmeter._registry import allocator_class, suggest

if TYPE_CHECKING:
    from fairmeter._scenario import Scenario


@dataclass(frozen=True)
class Moment:
    """A scenario as some events have left it: all its flows, of which those named in `running` are sending."""

    scenario: Scenario
    running: frozenset[str] = frozenset()

    @property
    def standing(self) -> Scenario:
        """What is to be allocated now: the flows that are sending, and no events."""
        flows = tuple(flow for flow in self.scenario.flows if flow.name in self.running)
        return replace(self.scenario, flows=flows, events=())

    def after(self, *events: Event) -> Moment:
        """The moment that follows some events. One that names something unknown raises `InputError`."""
        scenario, running = self.scenario, set(self.running)
        flows = {flow.name: flow for flow in scenario.flows}
        for event in events:
            if event.ends:
                scenario = replace(scenario, network=_rewired(scenario.network, event, event.ends))
            elif event.policy is not None:
                allocator_class(event.policy)
                scenario = replace(scenario, policy=event.policy)
            elif (name := event.flow or event.start or event.stop or "") not in flows:
                raise InputError(f"no flow is called {name}; {suggest(name, flows)}")
            elif event.flow:
                flows[name] = replace(flows[name], demand=event.demand)
            else:
                (running.add if event.start else running.discard)(name)
        return Moment(replace(scenario, flows=tuple(flows.values())), frozenset(running))


def timeline(scenario: Scenario) -> Iterator[tuple[float, list[Event]]]:
    """Each time at which something happens, with its events. Time 0 is always the first."""
    events = [Event(flow.start, start=flow.name) for flow in scenario.flows]
    events += [Event(flow.stop, stop=flow.name) for flow in scenario.flows if flow.stop is not None]
    events = sorted([*events, *scenario.events], key=lambda event: event.at)
    if not events or events[0].at:
        yield 0.0, []
    yield from ((at, list(together)) for at, together in groupby(events, lambda event: event.at))


def moments(scenario: Scenario) -> Iterator[tuple[float, Moment]]:
    """Each time of the timeline, with what holds from then on."""
    moment = Moment(scenario)
    for at, events in timeline(scenario):
        moment = moment.after(*events)
        yield at, moment


def _rewired(network: Network, event: Event, ends: tuple[str, str]) -> Network:
    for node in ends:
        if node not in network.index:
            raise InputError(f"no host or switch is called {node}; {suggest(node, network.nodes)}")
    if any({host.name, host.switch} == set(ends) for host in network.hosts):
        if event.capacity is None:
            raise InputError("only a link between two switches can fail; stop the host's flows instead")
        hosts = (replace(host, capacity=event.capacity) if host.name in ends else host for host in network.hosts)
        return replace(network, hosts=tuple(hosts))
    links = list(network.links)
    numbers = [number for number, link in enumerate(links) if {link.src, link.dst} == set(ends)]
    if not numbers:
        raise InputError(f"no link joins {ends[0]} and {ends[1]}")
    for number in numbers:
        if event.capacity is None:
            links[number] = replace(links[number], up=event.link_up is not None)
        else:
            links[number] = replace(links[number], capacity=event.capacity)
    return replace(network, links=tuple(links))
