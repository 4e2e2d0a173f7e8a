import numpy as np
import pytest

from fairmeter.reproduce import _adaptive_asynchronous as asynchronous
from fairmeter.reproduce import _adaptive_synchronous as synchronous
from fairmeter.reproduce._lambda_networks import five_to_one
from fairmeter.reproduce._study import Study


def test_table_i_is_reproduced_and_the_papers_20_slots_hang_on_our_threshold():
    study = Study()
    synchronous.table_i(study)
    assert [claim.judgement.verdict.value for claim in study.claims] == ["agrees"] * 6 + ["cannot be decided"]
    slots = study.claims[-1].judgement
    assert slots.verdict.value == "cannot be decided" and slots.is_our_threshold
    assert "27 slots to D < 0.001, 20 slots to D < 0.02" in slots.finding


def test_asynchronous_end_nodes_share_four_to_four_equally():
    study = Study(seed_count=1)
    asynchronous.four_to_four(study)
    assert [claim.judgement.held for claim in study.claims] == [(True,), (True,)]


def test_a_run_is_settled_only_once_it_stays_near_equilibrium():
    def settled(*rates):
        return synchronous.Run(five_to_one([1]), np.array(rates)[:, None]).settled

    assert [settled(1, 1), settled(0, 1, 0.9, 1), settled(1, 0.9)] == [0, 3, np.inf]


@pytest.mark.parametrize(
    ("near", "visible", "verdict"), [(70, 60, "agrees"), (90, 70, "cannot be decided"), (99, 90, "disagrees")]
)
def test_a_time_disagrees_only_if_a_looser_distance_takes_too_long_as_well(near, visible, verdict):
    assert synchronous.slowest(80, [[(5, 4), (near, visible)]] * 3).verdict.value == verdict


@pytest.mark.parametrize(("middle", "verdict"), [(0.4, "agrees"), (0.7, "disagrees"), (0.0, "disagrees")])
def test_curves_are_compared_whole_and_not_by_their_tails(middle, verdict):
    curves = np.array([[[1, 0.1, 0], [1, middle, 0.01], [1, 0.5, 0]]] * 3)
    assert asynchronous._between(curves).verdict.value == verdict
