"""Queues are compiled from subflows, and changed in a safe order. Capacity is set aside for ACKs."""

import random
from dataclasses import replace

import pytest
from pytest import approx
from support import one_link, triangle
from table_model import fabric_of

from fairmeter import Link, Network
from fairmeter.controller._intent import Intent
from fairmeter.controller._planner import allocate_intent
from fairmeter.controller._qdiscs._compile import QueueCompiler, QueuedFlow, QueuePorts, compile_queues
from fairmeter.controller._qdiscs._model import FilterKey, Queues, diff_queues
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import Selector
from fairmeter.controller._rules._packet_words import label_words, match_words
from fairmeter.controller._rules._tables import Tables

TCP = {"protocol": "tcp"}


def queues_for(scenario, installed=None, max_packets=None, held=(), previous=None, old_tables=None, **selector):
    fabric = fabric_of(scenario.network)
    selectors = {
        flow.name: Selector(protocol=flow.protocol, dst_port=(int(flow.name[1:]), 0xFFFF), **selector)
        for flow in scenario.flows
    }
    tables, subflows = compile_tables(scenario.allocate(), fabric, selectors, old_tables or Tables(), "queue")
    flows = {
        flow.name: QueuedFlow(flow.src, flow.dst, selectors[flow.name], subflows[flow.name])
        for flow in scenario.flows
        if flow.name not in held
    }
    ports = QueuePorts(set(fabric.ports), max_packets)
    compiler = QueueCompiler(
        flows, scenario.network, fabric, tables, ports, installed=installed or Queues(), previous=previous or Queues()
    )
    return compile_queues(compiler), tables


def test_a_label_becomes_the_words_of_its_packets():
    assert label_words("fa:1e:01:02:03:04") == (("-16", 0xFA1E0102, 0xFFFFFFFF), ("-12", 0x03040000, 0xFFFF0000))


def test_a_match_on_ports_leaves_out_fragments_and_looks_past_options():
    match = ("eth_type", 0x800), ("in_port", 3), ("ip_proto", 6), ("ipv4_src", "10.0.0.1"), ("tcp_dst", (0x50, 0xFFF0))
    (words,) = match_words(match)
    assert words == (
        ("-4", 0x800, 0xFFFF),
        ("8", 0x60000, 0xFF0000),
        ("12", 0x0A000001, 0xFFFFFFFF),
        ("4", 0, 0x3FFF),
        ("nexthdr+0", 0x50, 0xFFF0),
    )


def test_a_queue_has_the_exact_rate_and_its_meter_no_less():
    queues, tables = queues_for(one_link({"demand": 0.0204}, {"demand": 2}))
    assert [queue.rate for queue in queues.queues.values()] == [0.0204, 2]
    assert [meter.rate for meter in tables.meters.values()] == [21, 2000]


@pytest.mark.parametrize(
    ("rate", "delay", "packets"), [(0.5, 0, 8), (3.9, 0, 8), (4, 0, 6), (24, 0, 29), (24, 0.02, 55), (24, 0.1, 198)]
)
def test_a_queue_holds_15_ms_or_its_share_of_a_round_trip(rate, delay, packets):
    scenario = replace(one_link(TCP), network=Network([Link("a", "b", rate, delay)]))
    assert [queue.limit for queue in queues_for(scenario)[0].queues.values()] == [packets]


@pytest.mark.parametrize(("rate", "delay"), [(5.04, 0.0103), (4.2, 0.0113), (5.04, 0.0113), (20, 0.008)])
def test_on_a_long_path_a_queue_holds_more_than_its_bucket_passes(rate, delay):
    """With 6 packets of each, TCP at the first two rates stayed a third short, in bunches that lost 4.4%."""
    scenario = replace(one_link(TCP), network=Network([Link("a", "b", rate, delay)]))
    (queue,) = queues_for(scenario)[0].queues.values()
    assert queue.limit >= queue.burst / 1514 + 2


def test_all_queues_fit_a_small_socket_buffer():
    queues, _ = queues_for(one_link(TCP, TCP, capacity=100), max_packets=20)
    assert [queue.limit for queue in queues.queues.values()] == [10, 10]


def test_flows_return_to_their_queues_after_the_filters_were_removed():
    before, _ = queues_for(one_link({}, {}))
    after, _ = queues_for(one_link({}, {}), Queues(before.queues), previous=before)
    assert after == before


def test_a_held_flow_keeps_its_queue():
    before, _ = queues_for(one_link({}, {}))
    after, _ = queues_for(one_link({"demand": 1}, {"demand": 2}), before, held={"f1"})
    assert sorted(queue.rate for queue in after.queues.values()) == [2, 3]
    assert after.filters == before.filters


@pytest.mark.parametrize("seed", range(20))
def test_every_decrease_comes_first_and_nothing_that_holds_packets_goes_at_once(seed):
    rng = random.Random(seed)

    def scenario():
        whole = triangle(
            *({"weight": rng.randint(1, 9), "path": rng.choice(["ab", "acb"])} for _ in range(6)), capacity=60
        )
        return replace(whole, flows=rng.sample(whole.flows, 4))

    installed, tables = queues_for(scenario())
    wanted, _ = queues_for(scenario(), installed, old_tables=tables)
    update, now = diff_queues(installed, wanted), {**installed.queues, **installed.filters}
    for stage, changes in update._asdict().items():
        for action, key, entry in changes:
            if key in installed.queues and stage != "garbage":
                assert action == "set" and entry.limit >= now[key].limit
                assert entry.rate < now[key].rate if stage == "before" else entry.rate > now[key].rate
            now[key] = entry
            if action == "delete":
                del now[key]
            assert all((key.port, entry.queue) in now for key, entry in now.items() if isinstance(key, FilterKey))
    assert now == {**wanted.queues, **wanted.filters}
    assert diff_queues(wanted, queues_for(scenario(), wanted)[0]) != diff_queues(wanted, wanted) == ([], [], [])


def planned(*flows, policy="maxmin"):
    scenario = one_link(*flows, capacity=100, policy=policy)
    return allocate_intent(Intent(scenario, fabric_of(scenario.network), headroom=0.02), {}, None, None)


def test_acks_take_capacity_only_where_they_fall():
    back = {"src": "b", "dst": "a"}
    assert planned({}, back).allocation.rates == approx([98, 98])
    assert planned(TCP).allocation.rates == approx([98])
    both = planned(TCP, back)
    assert both.acks == {1: approx(98 * 72 / 1514)}
    assert both.allocation.rates == approx([98, 99 - both.acks[1]])


@pytest.mark.parametrize("beside", [[], [{"src": "b", "dst": "a"}]])
def test_best_effort_is_assured_of_what_acks_need_beyond_half_of_the_headroom(beside):
    plan = planned(TCP, *beside)
    assert plan.ack_shares == {plan.intent.fabric.ports[1]: approx(plan.acks[1] / 100 - 0.01)}


@pytest.mark.parametrize(("rate", "burst"), [(2, 0.1), (20, 0.1), (0.5, 0.003), (20, 0.003)])
def test_a_udp_flows_queue_passes_its_meters_whole_bucket(rate, burst):
    queues, tables = queues_for(one_link({}, capacity=rate), burst=burst)
    ((queue,), (meter,)) = queues.queues.values(), tables.meters.values()
    assert queue.burst > (meter.burst - 1) * 125  # the meter's is rounded up to whole kbit


def test_a_policy_that_reads_the_links_own_capacities_leaves_room_too(tmp_path):
    (policy := tmp_path / "whole.py").write_text(
        "from fairmeter import Allocation, Allocator\nclass Whole(Allocator):\n def allocate(self, problem):\n"
        "  return Allocation(problem.routing, [problem.network.links[0].capacity] * 2)\n"
    )
    assert planned(TCP, {"src": "b", "dst": "a"}, policy=str(policy)).allocation.rates == approx(
        [99 - 98 * 72 / 1514] * 2
    )
