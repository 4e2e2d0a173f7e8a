import numpy as np
import pytest
from multipath_oracle import FIGURE_1, USERS, Oracle, random_case
from scipy.optimize import linprog

from fairmeter import Flow, Host, InputError, Link, Network, allocate
from fairmeter.plugins.maxmin_multipath import throughput_polytope


def test_figure_1():
    polytope = throughput_polytope(FIGURE_1, USERS)
    assert polytope.inequalities() == ["f1 + f2 ≤ 1", "f1 + f2 + f3 ≤ 2"]
    assert sorted(polytope.vertices.tolist()) == [[0, 0, 0], [0, 0, 2], [0, 1, 0], [0, 1, 1], [1, 0, 0], [1, 0, 1]]
    assert polytope.water_fill().tolist() == [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 1]]


def test_one_flow_has_its_maximum_flow():
    assert throughput_polytope(FIGURE_1, USERS[2:]).inequalities() == ["f3 ≤ 2"]


def test_a_face_need_not_be_a_cut():
    """The pinned flow crosses both of the other's ways out."""
    network = Network([Link(a, b, 1, directed=True) for a, b in ("sa", "ab", "bt", "bc", "sc", "cd", "dt")])
    flows = [Flow("x", "s", "t"), Flow("y", "a", "d", path="abcd")]
    assert throughput_polytope(network, flows).inequalities() == ["x + 2·y ≤ 2"]


@pytest.mark.parametrize("seed", range(16))
def test_random_polytopes_are_exact_and_irredundant(seed):
    network, flows = random_case(seed, max_flows=6)
    polytope, oracle = throughput_polytope(network, flows), Oracle(network, flows)
    rows, bounds = polytope.coefficients, polytope.bounds
    for direction in [*rows, *np.random.default_rng(seed).random((4, len(flows)))]:
        farthest = oracle.maximize(direction @ oracle.rates)
        assert -linprog(-direction, rows, bounds).fun == pytest.approx(farthest)
        assert (polytope.vertices @ direction).max() == pytest.approx(farthest)
    for row, loosened in enumerate(bounds + np.eye(len(bounds))):
        assert -linprog(-rows[row], rows, loosened).fun > bounds[row] * (1 + 1e-7)
    assert polytope.water_fill()[-1] == pytest.approx(allocate(network, flows, "maxmin-multipath").rates)


@pytest.mark.parametrize(
    ("flows", "fault"),
    [
        ([], "1 to 6 flows, not 0"),
        ([Flow(f"f{n}", "a", "b") for n in range(7)], "1 to 6 flows, not 7"),
        ([Flow("x", "a", "c")], "flow x: with no route"),
        ([Flow("x", "a", "b", demand=0)], "demand of zero"),
        ([Flow("x", "h", "a")], "crosses no link"),
        ([Flow("x", "a", "b"), Flow("y", "c", "d")], "run from 0.001 to 1e"),
    ],
)
def test_refusals(flows, fault):
    with pytest.raises(InputError, match=fault):
        throughput_polytope(Network([Link("a", "b", 1e6), Link("c", "d", 1e-3)], [Host("h", "a")]), flows)
