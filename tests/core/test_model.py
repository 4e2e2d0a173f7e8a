import random
from itertools import permutations

import pytest

from fairmeter import (
    Allocation,
    AllocationError,
    Flow,
    Host,
    InputError,
    Link,
    Network,
    Problem,
    Routing,
    allocate,
)
from fairmeter._feasibility import check_feasible

SQUARE = [Link("a", "c", 10), Link("c", "d", 10), Link("a", "b", 10), Link("b", "d", 10)]


@pytest.mark.parametrize("links", [SQUARE, SQUARE[::-1]])
def test_ties_do_not_depend_on_the_order_of_links(links):
    assert allocate(Network(links), [Flow("x", "a", "d")])["x"].paths[0].nodes == ("a", "b", "d")


def test_parallel_and_directed_links():
    network = Network([Link("a", "b", 5), Link("a", "b", 8, directed=True)])
    allocation = allocate(network, [Flow("there", "a", "b"), Flow("back", "b", "a")])
    assert allocation.rates.tolist() == [8, 5]
    assert allocation.details["bottlenecks"]["there"] == "a → b #2"


def test_a_flow_that_nothing_limits_is_refused():
    with pytest.raises(InputError, match="nothing limits it"):
        allocate(Network(SQUARE, [Host("h", "a")]), [Flow("x", "h", "a")])


@pytest.mark.parametrize(
    ("paths", "rates", "fault"),
    [
        ([[0, 2]], [11], "more than its capacity"),
        ([[0, 2], [4, 6]], [8, 8], "more than its demand"),
        ([[0, 2]], [-1], "has the rate"),
        ([[0, 2]], [float("nan")], "has the rate"),
        ([[0, 6]], [1], "does not lead"),
        ([[0, 1, 4, 6]], [1], "twice"),
    ],
)
def test_infeasible_allocations_are_refused(paths, rates, fault):
    problem = Problem(Network(SQUARE), (Flow("x", "a", "d", demand=15),))
    with pytest.raises(AllocationError, match=fault):
        check_feasible(Allocation(Routing.from_paths(problem, [paths]), rates))


def test_small_and_large_searches_break_ties_alike(monkeypatch):
    rng = random.Random(0)
    for _ in range(20):
        network = Network([Link(*rng.sample("abcdefghij", 2), 1, directed=rng.random() < 0.5) for _ in range(16)])
        flows = [Flow(src + dst, src, dst) for src, dst in permutations(network.switches, 2)]
        found = []
        for cells, batch in ((30, 7), (10**6, 10**6)):
            monkeypatch.setattr("fairmeter._paths.MAX_TABLE_CELLS", cells)
            monkeypatch.setattr("fairmeter._paths._TRACE_BATCH", batch)
            routing = Problem(network, flows).routing
            found.append([column.tolist() for column in (routing.owners, routing.offsets, routing.arcs)])
        assert found[0] == found[1]
