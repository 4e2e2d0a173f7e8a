import numpy as np

from fairmeter.reproduce import _adaptive_asynchronous as asynchronous
from fairmeter.reproduce import _adaptive_synchronous as synchronous
from fairmeter.reproduce._lambda_networks import five_to_one
from fairmeter.reproduce._study import Study


def test_table_i_is_reproduced_but_takes_longer_than_the_papers_20_slots():
    study = Study()
    synchronous.table_i(study)
    assert [claim.agrees for claim in study.claims] == [True] * 6 + [False]


def test_asynchronous_end_nodes_share_four_to_four_equally():
    study = Study()
    asynchronous.four_to_four(study)
    assert [claim.agrees for claim in study.claims] == [True, True]


def test_a_run_is_settled_only_once_it_stays_near_equilibrium():
    def settled(*rates):
        return synchronous.Run(five_to_one([1]), np.array(rates)[:, None]).settled

    assert [settled(1, 1), settled(0, 1, 0.9, 1), settled(1, 0.9)] == [0, 3, np.inf]
