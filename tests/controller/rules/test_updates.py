"""Every state on the way from one allocation to another is safe, on a model of the switches."""

import random
from collections import Counter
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


def random_network(dice):
    graph = nx.connected_watts_strogatz_graph(dice.randint(4, 6), 4, 0.4, seed=dice.randrange(9999))
    return Network([Link(f"s{a}", f"s{b}", dice.choice([5, 10])) for a, b in graph.edges])


def random_allocation(dice, network, pairs):
    """Up to three paths for most pairs, at rates that fill links, on the network less one link."""
    lost = dice.randrange(len(network.links))
    network = replace(network, links=[replace(link, up=n != lost) for n, link in enumerate(network.links)])
    graph = nx.DiGraph((*network.ends(arc), {"arc": arc}) for arc in np.flatnonzero(network.capacities))
    flows = [Flow(f"{a}>{b}", a, b) for a, b in pairs if dice.random() < 0.85]
    room, paths, rates = network.capacities.copy(), [], []
    for flow in flows:
        ways = list(nx.all_simple_paths(graph, flow.src, flow.dst, 3)) if {flow.src, flow.dst} <= set(graph) else []
        chosen = dice.sample(ways, min(len(ways), dice.randint(1, 3)))
        paths.append([[graph[a][b]["arc"] for a, b in nx.utils.pairwise(way)] for way in chosen])
        for arcs in paths[-1]:
            rates.append(int(room[arcs].min() * dice.choice([0.3, 0.5, 1]) * 100) / 100)
            room[arcs] -= rates[-1]
    return Allocation(Routing.from_paths(Problem(network, tuple(flows)), paths), np.array(rates))


def assert_safe(switches, network, served):
    """Nothing loops, the flows in `served` arrive through a meter, and the meters fit every link."""
    assert all(switches.broadcast(host) is not None for host in network.switches)
    ports_of = {}
    for a, b in permutations(network.switches, 2):
        for subflow in range(8 if (a, b) in served else 1):
            fate, meter, exits = switches.send(a, b, subflow_port(subflow))
            assert fate != "looped"
            assert not served.get((a, b)) or (fate == "delivered" and meter)
            assert not meter or fate == "delivered"
            ports_of.setdefault(meter, set()).update(exits)
    loads = Counter()
    for meter, ports in ports_of.items():
        for port in ports if meter else ():
            loads[port] += switches.meters[meter].rate
    limits = switches.fabric.limits(network)
    assert all(load <= limits.get(port, load) + len(ports_of) for port, load in loads.items())  # whole kbit/s


def move(dice, switches, network, wanted, check):
    """Apply an update. Within a stage, switches act in any order, each on its own messages in turn."""
    update = diff(switches.tables, wanted, switches.fabric.limits(network))
    for stage in (*update.stages, update.garbage):
        queues = {dpid: iter([c for c in stage if c.dpid == dpid]) for dpid in switches.fabric.names}
        for turn in dice.sample(stage, len(stage)):
            switches.apply(next(queues[turn.dpid]))
            check()
    assert switches.tables == wanted
    return [change for stage in update.stages for change in stage]


def start(seed):
    dice = random.Random(seed)
    network = random_network(dice)
    pairs = dice.sample(list(permutations(network.switches, 2)), 5)
    switches = Switches(fabric_of(network))
    old, new = (random_allocation(dice, network, pairs) for _ in range(2))
    move(dice, switches, network, compile_tables(old, switches.fabric, {}, switches.tables)[0], lambda: None)
    rates = [{(share.flow.src, share.flow.dst): share.rate for share in each.flows} for each in (old, new)]
    served = {pair: bool(rates[0].get(pair) and rates[1].get(pair)) for pair in pairs}
    return dice, network, switches, compile_tables(new, switches.fabric, {}, switches.tables)[0], served


@pytest.mark.parametrize("seed", range(12))
def test_every_intermediate_state_is_safe(seed):
    dice, network, switches, wanted, served = start(seed)
    assert move(dice, switches, network, wanted, lambda: assert_safe(switches, network, served))
    assert sorted(switches.broadcast(network.switches[0])) == sorted(switches.fabric.names)


@pytest.mark.parametrize("seed", range(100, 110))
def test_it_is_safe_with_a_switch_away_or_a_flow_refused(seed):
    dice, network, switches, wanted, served = start(seed)
    away = {dice.choice(list(switches.fabric.names))} if seed % 2 else set()
    refused = set() if away else {dice.choice(list(wanted.by_flow))}
    possible, held = hold(switches.tables, wanted, refused, away, switches.fabric.limits(network))
    changes = move(dice, switches, network, possible, lambda: assert_safe(switches, network, served))
    assert not away & {change.dpid for change in changes}
    for flow in wanted.by_flow.keys() - held:
        assert set(switches.tables.by_flow[flow]) == set(wanted.by_flow[flow])


def test_the_check_catches_an_update_in_the_wrong_order():
    _, network, switches, wanted, served = start(1)
    stages = diff(switches.tables, wanted, switches.fabric.limits(network)).stages
    meters_only = [change for change in stages[0] if change.action == "add" and len(change.entry) == 3]
    with pytest.raises(AssertionError):
        for change in (*meters_only, *(change for stage in stages[1:] for change in stage)):
            switches.apply(change)
            assert_safe(switches, network, served)
