"""What is delivered, and whether a minimum is met, from made-up counters of two flows on a link of 10 Mbit/s."""

from dataclasses import replace

import pytest

from fairmeter import Flow, Host, Link, Network, Scenario
from fairmeter._allocation import PathRate
from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._reading import Reading
from fairmeter.controller._monitor._sample import RateSample, next_sample
from fairmeter.controller._qdiscs._model import SHARED_QUEUE
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE, LINK_QDISC, SUBFLOW_QDISC
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import Attachment, Fabric
from fairmeter.controller._rules._tables import flow_id
from fairmeter.controller._status import MeterCount, PortCount, Status, TrafficSnapshot
from fairmeter.system.netlink import ROOT_QDISC, QdiscCount

MBIT = 125_000  # bytes
SOURCE, LINK, FAR_END, SINK = (1, 1), (1, 10), (2, 10), (2, 1)
FABRIC = Fabric({"s1": 1, "s2": 2}, (LINK, FAR_END), {"h1": Attachment("s1", 1, ()), "h2": Attachment("s2", 1, ())})
NETWORK = Network([Link("s1", "s2", 10)], [Host("h1", "s1"), Host("h2", "s2")])
INTENT = Intent(Scenario(NETWORK, [Flow("a", "h1", "h2", minimum=7), Flow("b", "h1", "h2")]), FABRIC, enforce="meter")
METERS = {"a": (1, 1), "b": (1, 2)}
COUNTERS = {flow_id("a"): (2, 1), flow_id("b"): (2, 2)}
STATUS = Status(subflows={name: (Subflow(0, PathRate(("s1", "s2"), (0,), 7), key),) for name, key in METERS.items()})


def sample(a, b, *, load, best_effort=0, qdiscs=None, status_before=STATUS, arrived=None):
    """Return a second in which two flows and best effort enter at some Mbit/s, and the link sends `load`.

    `qdiscs` has the rate and the drops of each of the link's. With None, the switches are on another machine.
    `arrived` has what the flows' counters at the last switch count, if they have any.
    """

    def reading(second, status):
        def size(mbps):
            return round(mbps * MBIT * second)

        flows = {"a": MeterCount(size(a)), "b": MeterCount(size(b))}
        rates = {SOURCE: (a + b + best_effort, 0), LINK: (0, load), FAR_END: (load, 0), SINK: (0, load)}
        ports = {port: PortCount(second, size(received), size(sent)) for port, (received, sent) in rates.items()}
        queues = (
            {LINK: {major: QdiscCount(size(sent), drops * second) for major, (sent, drops) in qdiscs.items()}}
            if qdiscs
            else {}
        )
        meters = {METERS[name]: count for name, count in flows.items()}
        if arrived:
            meters |= {key: MeterCount(size(rate)) for key, rate in zip(COUNTERS.values(), arrived, strict=True)}
            status = replace(status, counters=COUNTERS)
        return Reading(INTENT, status, TrafficSnapshot(second, flows, meters, ports, second, queues))

    return next_sample(RateSample(), INTENT, reading(1, status_before), reading(2, STATUS))


def our_qdiscs(flows, drops, best_effort=0):
    shared = dict.fromkeys([ROOT_QDISC, LINK_QDISC, SUBFLOW_QDISC, SHARED_QUEUE], (flows, drops))
    return shared | {BEST_EFFORT_QUEUE: (best_effort, 0)}


def test_a_full_link_elsewhere_delivers_all_if_its_switch_sent_all_that_it_got():
    rates = sample(7, 2, best_effort=0.9, load=9.9)
    assert (rates.flows["a"].delivered, rates.flows["a"].dropped, rates.minimums) == (7, 0, {"a": True})
    assert rates.other[LINK] == pytest.approx(0.9)


@pytest.mark.parametrize("qdiscs", [None, {ROOT_QDISC: (10, 1400)}], ids=["elsewhere", "a foreign queue"])
def test_beside_a_flood_nothing_is_claimed_without_a_count(qdiscs):
    rates = sample(7, 0, best_effort=20, load=10, qdiscs=qdiscs)
    assert rates.flows["a"] == (7, 7, None, None) and rates.minimums == {"a": False} and LINK not in rates.other


def test_a_loss_that_no_counter_names_still_shows_in_the_load():
    rates = sample(7, 0, load=4, qdiscs={ROOT_QDISC: (4, 0)})
    assert rates.flows["a"].delivered is None and rates.minimums == {"a": False}


def test_the_loss_in_a_shared_queue_is_a_flows_only_if_the_others_sent_too_little_to_matter():
    alone = sample(7, 0, load=5, qdiscs=our_qdiscs(5, drops=200))
    assert (alone.flows["a"].delivered, alone.flows["a"].dropped) == (5, 2)
    together = sample(7, 7, load=10, qdiscs=our_qdiscs(10, drops=400))
    assert together.flows["a"].delivered is together.sum_of("ab").delivered is None
    assert together.sum_of("ab").offered == 14
    assert not alone.to_count and together.to_count == {"a", "b"}


@pytest.mark.parametrize("qdiscs", [None, {ROOT_QDISC: (10, 400)}, our_qdiscs(9, drops=400, best_effort=1)])
def test_counters_at_the_last_switch_tell_whose_packets_a_shared_queue_lost(qdiscs):
    rates = sample(7, 7, best_effort=1, load=10, qdiscs=qdiscs, arrived=(5, 4))
    assert rates.flows == {"a": (7, 7, 5, 2), "b": (7, 7, 4, 3)} and rates.minimums == {"a": False}
    assert rates.other[LINK] == 1 and not rates.to_count


@pytest.mark.parametrize("offered, best_effort, met", [(2, 0, True), (2, 8, False), (0, 0, None), (7, 3, True)])
def test_under_meter_a_flow_that_sends_little_has_its_minimum_only_if_there_is_room(offered, best_effort, met):
    load = offered + best_effort
    rates = sample(offered, 0, best_effort=best_effort, load=load, qdiscs={ROOT_QDISC: (load, 0)})
    assert rates.minimum_met("a", STATUS) is met


def test_a_flow_that_moved_during_the_interval_has_no_delivered_rate():
    elsewhere = Status(subflows={**STATUS.subflows, "a": (Subflow(0, PathRate(("s2", "s1"), (1,), 7), METERS["a"]),)})
    rates = sample(7, 2, load=9, status_before=elsewhere)
    assert (rates.flows["a"].delivered, rates.flows["b"].delivered) == (None, 2) and LINK not in rates.other
