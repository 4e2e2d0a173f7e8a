"""Every state on the way from one allocation to another is safe, on a model of the switches."""

import random
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from table_model import Switches, fabric_of

from fairmeter import Allocation, Flow, Link, Network, Problem, Routing
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._diff import diff, hold
from fairmeter.controller._rules._fabric import subflow_port
from fairmeter.controller._rules._tables import Meter


def random_network(rng):
    graph = nx.connected_watts_strogatz_graph(rng.randint(4, 6), 4, 0.4, seed=rng.randrange(9999))
    return Network([Link(f"s{a}", f"s{b}", rng.choice([5, 10])) for a, b in graph.edges])


def random_allocation(rng, network, pairs):
    """Give most `pairs` up to three paths, at rates that fill links, on the network less one link."""
    failed = rng.randrange(len(network.links))
    network = replace(network, links=[replace(link, up=number != failed) for number, link in enumerate(network.links)])
    graph = nx.DiGraph((*network.ends(arc), {"arc": arc}) for arc in np.flatnonzero(network.capacities))
    flows = [Flow(f"{a}>{b}", a, b) for a, b in pairs if rng.random() < 0.85]
    spare = network.capacities.copy()
    paths = []
    rates = []
    for flow in flows:
        candidates = []
        if flow.src in graph and flow.dst in graph:
            candidates = list(nx.all_simple_paths(graph, flow.src, flow.dst, 3))
        chosen = rng.sample(candidates, min(len(candidates), rng.randint(1, 3)))
        paths.append([[graph[a][b]["arc"] for a, b in nx.utils.pairwise(nodes)] for nodes in chosen])
        for arcs in paths[-1]:
            rate = int(spare[arcs].min() * rng.choice([0.3, 0.5, 1]) * 100) / 100
            rates.append(rate)
            spare[arcs] -= rate
    return Allocation(Routing.from_paths(Problem(network, tuple(flows)), paths), np.array(rates))


class Transition:
    """Switches that enforce one random allocation, and the `wanted` tables of another."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.network = random_network(self.rng)
        self.pairs = self.rng.sample(list(permutations(self.network.switches, 2)), 5)
        self.fabric = fabric_of(self.network)
        self.limits = self.fabric.limits(self.network)
        self.switches = Switches(self.fabric)
        old = random_allocation(self.rng, self.network, self.pairs)
        new = random_allocation(self.rng, self.network, self.pairs)
        self.apply(self._compile(old), check=False)
        self.wanted = self._compile(new)
        self.always_served = served_pairs(old) & served_pairs(new)

    def _compile(self, allocation):
        return compile_tables(allocation, self.fabric, {}, self.switches.tables)[0]

    def apply(self, tables, *, check=True):
        """Update the switches. Within a stage they act in any order, each on its own messages in order."""
        update = diff(self.switches.tables, tables, self.limits)
        for stage in (*update.stages, update.garbage):
            inboxes = {dpid: iter([change for change in stage if change.dpid == dpid]) for dpid in self.fabric.names}
            for change in self.rng.sample(stage, len(stage)):
                self.switches.apply(next(inboxes[change.dpid]))
                if check:
                    self.assert_safe()
        assert self.switches.tables == tables
        return [change for stage in update.stages for change in stage]

    def assert_safe(self):
        """Nothing loops, the flows that are served before and after arrive through a meter, and the meters fit."""
        switches = self.switches
        assert all(switches.broadcast(host) is not None for host in self.network.switches)
        ports_of = defaultdict(set)
        for pair in permutations(self.network.switches, 2):
            for subflow in range(8 if pair in self.pairs else 1):
                fate, meter, exits = switches.send(*pair, subflow_port(subflow))
                assert fate != "looped"
                if meter or pair in self.always_served:
                    assert meter and fate == "delivered"
                    ports_of[meter].update(exits)
        loads = Counter()
        for meter, ports in ports_of.items():
            for port in ports:
                loads[port] += switches.meters[meter].rate
        rounding = len(ports_of)  # meters have whole kbit/s
        assert all(load <= self.limits.get(port, load) + rounding for port, load in loads.items())


def served_pairs(allocation):
    return {(share.flow.src, share.flow.dst) for share in allocation.flows if share.rate}


@pytest.mark.parametrize("seed", range(12))
def test_every_intermediate_state_is_safe(seed):
    transition = Transition(seed)
    assert transition.apply(transition.wanted)
    flooding = transition.switches.broadcast(transition.network.switches[0])
    assert sorted(flooding) == sorted(transition.fabric.names)


@pytest.mark.parametrize("seed", range(100, 110))
def test_it_is_safe_with_a_switch_disconnected_or_a_flow_refused(seed):
    transition = Transition(seed)
    wanted = transition.wanted
    disconnected = set()
    refused = set()
    if seed % 2:
        disconnected.add(transition.rng.choice(list(transition.fabric.names)))
    else:
        refused.add(transition.rng.choice(list(wanted.by_flow)))
    possible, held = hold(transition.switches.tables, wanted, refused, disconnected, transition.limits)
    changes = transition.apply(possible)
    assert not disconnected & {change.dpid for change in changes}
    for flow in wanted.by_flow.keys() - held:
        assert set(transition.switches.tables.by_flow[flow]) == set(wanted.by_flow[flow])


def test_the_check_catches_an_update_in_the_wrong_order():
    transition = Transition(1)
    first, *later = diff(transition.switches.tables, transition.wanted, transition.limits).stages
    new_meters = [change for change in first if change.action == "add" and isinstance(change.entry, Meter)]
    with pytest.raises(AssertionError):
        for change in (*new_meters, *(change for stage in later for change in stage)):
            transition.switches.apply(change)
            transition.assert_safe()
