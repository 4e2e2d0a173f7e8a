import json
import random
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from mutants import undetected, wrong_problems, wrong_rates
from pytest import approx
from support import EXAMPLES

from fairmeter import Flow, Host, InputError, Link, Network, allocate
from fairmeter.plugins.gma import AllocationGraph, Hop, a1, a2, all_pairs, covers, direct, hop_by_hop, preliminary
from fairmeter.topos import barabasi_albert, load_scenario

EXPECTED = json.loads(Path(__file__).with_name("expected.json").read_text())
LINE = Network([Link("a", "b", 10), Link("b", "c", 10)])
RING = Network([Link(a, b, 12) for a, b in ("ab", "bc", "cd", "da")])

# The paths of the paper's Figure 1.
PI_1 = [Hop(1, 1, 1), Hop(1, 2, 2), Hop(2, 4, 4), Hop(1, 4, 1)]
PI_2 = [Hop(2, 2, 4), Hop(1, 2, 2), Hop(1, 1, 1)]
PI_3 = [Hop(pair, convergent, divergent) for pair, divergent, convergent in reversed(PI_1)]
RAISED = [PI_2[0], Hop(9, 10, 10), PI_2[2]]


def gma(network, flows, **options):
    allocation = allocate(network, flows, "gma", **options)
    assert allocation.evidence.check(allocation) == []
    return allocation


@pytest.mark.parametrize("case", [case for case in EXPECTED if "gma" in EXPECTED[case]])
def test_known_answers(case):
    scenario = load_scenario(EXAMPLES / f"{case}.yaml")
    assert gma(scenario.network, scenario.flows, **scenario.options["gma"]).rates == approx(EXPECTED[case]["gma"])


def test_a1_over_allocates():
    assert [a1(PI_1), a1(PI_2), a1(PI_3)] == [1 / 16, 1, 1 / 4]
    assert a1(PI_2) + a1(PI_3) > PI_2[-1].pair >= direct(PI_2) + direct(PI_3)


def test_a2_is_not_monotonic():
    assert [a2(PI_1), a2(PI_2), a2(PI_3)] == [1 / 16, 1 / 4, 1 / 16]
    assert a2(RAISED) == approx(18 / 100)
    assert [direct(RAISED), hop_by_hop(RAISED)] == approx([9 / 20, 9 / 20])


def test_a_request_is_dropped_where_it_falls_below_the_threshold():
    assert preliminary(PI_2, 0.25) == [2, 0.5, 0.25]
    assert preliminary(PI_2, 0.6) == [2, 0]
    scenario = load_scenario(EXAMPLES / "gma-example.yaml")
    dropped = gma(scenario.network, scenario.flows, **scenario.options["gma"], threshold="600k")
    assert dropped.rates == [0]
    assert "dropped at A," in dropped.explain("pi2")
    assert "nothing to pi2" in dropped.warnings[0]


def test_the_proportional_recipe():
    matrix = AllocationGraph(Network([Link("a", "b", 10), Link("b", "c", 30)])).matrix("b")
    # Scaling the columns gives a the row 7.5, 15, which is then scaled down to 10.
    assert matrix["a"] == approx({"a": 0, "c": 10 / 3, "local": 20 / 3})
    assert matrix["c"] == approx({"a": 5, "c": 0, "local": 15})
    assert matrix["local"] == approx({"a": 5, "c": 22.5, "local": 0})


def test_matrices_and_threshold_take_units_and_follow_the_scale():
    options = {"matrices": {"a": {"local": {"b": "500 kbit/s"}}, "b": {"a": {"local": "0.01G"}}}, "threshold": "500k"}
    flows = [Flow("f", "a", "b")]
    assert gma(LINE, flows, **options).rates == approx([0.5])
    assert gma(LINE.scaled(0.5), flows, **options).rates == approx([0.25])


def test_flows_on_one_path_share_it_by_weight_up_to_their_demands():
    flows = [Flow("x", "a", "b"), Flow("y", "a", "b", weight=3), Flow("z", "a", "b", demand=0.2)]
    assert gma(LINE, flows[:1]).rates == approx([5])
    allocation = gma(LINE, flows)
    assert allocation.rates == approx([1.2, 3.6, 0.2])
    assert "with 2 other flows" in allocation.explain("x")
    assert "its whole demand" in allocation.explain("z")


def test_several_paths_add_up_unless_the_flow_is_pinned():
    free, pinned = Flow("f", "a", "c"), Flow("f", "a", "c", path=("a", "d", "c"))
    one, both = gma(RING, [free])["f"], gma(RING, [free], paths=3)["f"]
    assert [path.nodes for path in both.paths] == [("a", "b", "c"), ("a", "d", "c")]
    assert both.rate == approx(2 * one.rate)
    assert gma(RING, [pinned], paths=3).rates == approx([one.rate])
    assert gma(RING, [replace(free, demand=1)], paths=2).path_rates == approx([0.5, 0.5])


@pytest.mark.parametrize("paths", [1, 3])
def test_hosts_are_respected_and_flows_on_other_paths_change_nothing(paths):
    for seed in range(8):
        rng = random.Random(seed)
        network = barabasi_albert(5, 2, seed)
        hosts = [Host(f"h{n}", rng.choice(network.switches), rng.choice([0.5, 20, 900])) for n in range(5)]
        network = replace(network, hosts=hosts)
        pairs = permutations([*(host.name for host in hosts), "s1"], 2)
        flows = [Flow(f"{a}-{b}", a, b, rng.choice([None, None, 0.1]), rng.choice([1, 3])) for a, b in pairs]
        together = gma(network, flows, paths=paths)
        assert together.max_utilization <= 1 + 1e-12
        assert len(json.loads(json.dumps(together.details, allow_nan=False))["paths"]) == len(flows)
        assert all(together.explain(flow.name).startswith("It gets") for flow in flows)
        ends = {flow: (network.switch_of(flow.src), network.switch_of(flow.dst)) for flow in flows}
        for flow in rng.sample(flows, 4):
            alone = gma(network, [other for other in flows if ends[other] == ends[flow]], paths=paths)
            assert alone[flow.name].rate == together[flow.name].rate


def test_a_failed_link_changes_no_other_path():
    broken = replace(RING, links=(*RING.links[:3], replace(RING.links[3], up=False)))
    assert gma(broken, [Flow("f", "a", "c")]).rates == gma(RING, [Flow("f", "a", "c")]).rates


@pytest.mark.parametrize("paths", [1, 2])
def test_flows_that_cross_no_link(paths):
    network = Network(LINE.links, [Host("h", "a"), Host("g", "a")], ["island"])
    allocation = gma(network, [Flow("near", "h", "g", demand=50), Flow("far", "h", "island")], paths=paths)
    assert allocation.rates == approx([50, 0])
    json.dumps(allocation.to_dict(), allow_nan=False)
    assert len(gma(network, [], paths=paths).rates) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrices": {"b": {"a": {"c": 6, "local": 6}}}}, "from a add up to 12 Mbit/s, but the link from a"),
        ({"matrices": {"b": {"a": {"c": 6}, "local": {"c": 6}}}}, "to c add up to 12"),
        ({"matrices": {"a": {"local": {"b": 4}}}}, "host h's access link carries only 3"),
        ({"matrices": {"a": {"local": {"c": 1}}}}, "c is not a neighbour of a"),
        ({"matrices": {"a": {"h": {"b": 1}}}}, "write local"),
        ({"matrices": {"z": {}}}, "no switch is called z"),
        ({"matrices": {"a": {"local": {"b": -1}}}}, "negative"),
        ({"threshold": "5 MB/s"}, "bytes"),
        ({"paths": 0}, "paths"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        allocate(replace(LINE, hosts=[Host("h", "a", 3)]), [Flow("f", "a", "c")], "gma", **options)


def test_the_checker_finds_wrong_rates_and_forged_evidence():
    allocation = gma(LINE, [Flow("x", "a", "c"), Flow("y", "a", "c")])
    evidence, grant = allocation.evidence, allocation.evidence.grants[0]

    def faults(factors=1, **forged):
        return " ".join(replace(evidence, **forged).check(replace(allocation, path_rates=allocation.rates * factors)))

    assert "more than its allocation" in faults(1.001)
    assert "x: it gets less" in faults(0.999)
    assert "y: it gets less" in faults([1.1, 0.9])
    doubled = replace(grant, preliminary=tuple(2 * rate for rate in grant.preliminary))
    assert "does not follow" in faults(2, grants=(doubled, doubled))
    assert "does not follow" in faults(0, grants=(replace(grant, preliminary=(0.0,)),) * 2)
    wider = {switch: replace(matrix, pairs=2 * matrix.pairs) for switch, matrix in evidence.matrices.items()}
    assert "promise more than a → b" in faults(2, grants=(doubled, doubled), matrices=wider)
    assert "other paths" in faults(grants=(grant,))


def random_case(seed):
    """Hosts, pins, demands, and parallel links of which some are down."""
    rng = random.Random(seed)
    network = barabasi_albert(5, 2, seed)
    spares = [replace(link, capacity=rng.choice([10, 900]), up=rng.random() < 0.5) for link in network.links[:3]]
    hosts = [Host(f"h{n}", rng.choice(network.switches), rng.choice([20, 900])) for n in range(3)]
    network = replace(network, links=[*network.links, *spares], hosts=hosts)
    graph = AllocationGraph(network)
    flows = []
    for src, dst in 3 * rng.sample([(a, b) for a, b in permutations(network.nodes, 2) if a[0] == "h"], 3):
        pin = rng.choice([None, None, *graph.paths(network.switch_of(src), network.switch_of(dst), 2)])
        flows.append(Flow(f"f{len(flows)}", src, dst, rng.choice([None, 0.5, 2, 5]), rng.choice([1, 4]), pin))
    return network, flows


@pytest.mark.parametrize("options", [{}, {"paths": 3}, {"paths": 2, "threshold": 1}])
def test_spoiled_answers_are_found(options):
    tried = 0
    for seed in range(8):
        network, flows = random_case(seed)
        right = gma(network, flows, **options)
        wrongs = [*wrong_rates(right, seed), *wrong_problems(right, seed, **options)]
        assert not undetected(wrongs), seed
        tried += len(wrongs)
    assert tried > 100


def test_the_checker_knows_the_network_and_the_options():
    def faults(other, right):
        offered = replace(other, routing=replace(other.routing, problem=right.problem))
        return " ".join(replace(other.evidence, options=right.evidence.options).check(offered))

    flows = [Flow("f", "a", "c")]
    right, low = gma(RING, flows), {"a": {"local": {"b": 0.1}}}
    narrow = Network([replace(link, capacity=1) for link in RING.links])
    assert "not the one that its links" in faults(gma(narrow, flows), right)
    assert "not the one that its links" in faults(gma(RING, flows, matrices=low), right)
    assert "not the one that was given" in faults(right, gma(RING, flows, matrices=low))
    assert "does not follow" in faults(gma(RING, flows, threshold=100), right)
    assert "2 shortest paths" in faults(right, gma(RING, flows, paths=2))
    assert "its fixed path" in faults(gma(RING, [Flow("f", "a", "c", path="adc")]), right)


def test_what_a_full_path_cannot_take_goes_to_the_others():
    triangle = Network([Link(*ends, 12) for ends in ("ab", "ac", "cb")])
    flows = [Flow("f", "a", "b", demand=2), Flow("g", "a", "b", weight=9, path="acb")]
    assert gma(triangle, flows, paths=2)["f"].rate == approx(2)
    for seed in range(20):
        network, flows = random_case(seed)
        free = np.array([flow.path is None for flow in flows])
        assert np.all(gma(network, flows, paths=3).rates[free] >= gma(network, flows).rates[free] * (1 - 1e-12))


def test_a_slow_host_has_an_interface_of_its_own():
    hosts = [Host("server", "a", 1000), Host("client", "b", 1000), Host("printer", "a", 1)]
    network = Network([Link("a", "b", 1000)], hosts)
    idle = gma(network, [Flow("f", "server", "client")])
    assert (idle.rates.tolist(), idle.warnings) == ([999.5], ())  # the rest is kept for the server to reach the printer
    ends = [("printer", "client"), ("printer", "b"), ("printer", "server"), ("server", "client")]
    busy = gma(network, [Flow(f"{src}-{dst}", src, dst) for src, dst in ends])
    assert busy.rates == approx([0.25, 0.25, 0.5, 999])
    assert "The access link of printer" in busy.explain("printer-client")


@pytest.mark.parametrize("matrices", [{}, {"b": {"a": {"c": 40, "local": 60}, "local": {"c": 10}}}])
def test_a_failed_parallel_link_costs_only_the_paths_over_it(matrices):
    whole = Network([Link("a", "b", 100), Link("a", "b", 10), Link("b", "c", 50)])
    broken = replace(whole, links=(replace(whole.links[0], up=False), *whole.links[1:]))
    flows = [Flow("off", "b", "c"), Flow("over", "a", "b"), Flow("on", "a", "c")]
    before, after = (gma(network, flows, matrices=matrices).rates for network in (whole, broken))
    assert after == approx(before * [1, 0.1, 0.1])


def test_a_host_reaches_its_own_switch():
    network = Network([Link("a", "b", 10)], [Host("h", "a", 10)])
    inner, outer = Flow("in", "h", "a"), Flow("out", "h", "b")
    assert [gma(network, [flow]).rates[0] for flow in (inner, outer)] == approx([5, 10])
    both = gma(network, [inner, outer])
    assert both.rates == approx([5, 5])
    assert "paths that start or end at a," in both.warnings[0]


def test_cover_counts_other_switches_strictly_above_alpha():
    graph = AllocationGraph(LINE)
    assert all_pairs(graph).tolist() == [[0, 5, 5], [5, 0, 5], [5, 5, 0]]
    assert covers(graph, ["a", "b"], [0, 4.9, 5]).tolist() == [[1, 1], [1, 1], [0, 0]]
    for call in (lambda: covers(graph, ["a"], [-1]), lambda: all_pairs(graph, 0), lambda: direct([])):
        with pytest.raises(InputError):
            call()


def test_barabasi_albert_capacities_follow_degree_gravity():
    network = barabasi_albert(200, 2, seed=1)
    assert network == barabasi_albert(200, 2, seed=1) != barabasi_albert(200, 2, seed=2)
    degrees = dict(zip(network.switches, np.bincount(network.tails), strict=True))
    links = sorted(network.links, key=lambda link: degrees[link.src] * degrees[link.dst])
    capacities = [link.capacity for link in links]
    assert capacities == sorted(capacities)
    assert {40, 400} <= set(capacities) <= set(range(40, 401, 40))
    with pytest.raises(InputError, match="attachment"):
        barabasi_albert(4, 4)
