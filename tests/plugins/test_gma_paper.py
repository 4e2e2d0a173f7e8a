import numpy as np
import pytest

from fairmeter.reproduce import _gma as gma
from fairmeter.reproduce._study import Study

GOOD, POOR = [0.05, 0.6, 0.9], [0.2, 0.4, 0.8]


@pytest.mark.parametrize(("attachment", "alpha"), [(2, 0.1), (1, 1.0)])
def test_sampled_covers_agree_with_all_pairs_and_rise_with_more_paths(monkeypatch, attachment, alpha):
    monkeypatch.setattr(gma, "_ALPHA", alpha)  # a graph this small covers everything at the paper's threshold
    graph = gma.measure(32, attachment, seed=0, sample_size=32)
    assert graph.covers.min() < 0.9
    assert graph.sample_covers == pytest.approx(gma.measure_sample(32, attachment, seed=0, sample_size=32))
    assert np.all(np.diff(graph.sample_covers, axis=0) >= 0)
    assert graph.gain(1) == 0 and (graph.gain(3) > 0) == (attachment > 1)


@pytest.mark.parametrize(
    ("seeds", "verdict"), [([GOOD] * 3, "agrees"), ([POOR] * 3, "disagrees"), ([GOOD, GOOD, POOR], "cannot be decided")]
)
def test_the_claims_about_cover_follow_the_figures(seeds, verdict):
    study = Study()
    degrees = np.resize([2, 3, 9], 2048)
    by_seed = []
    for pattern in seeds:
        covers = np.resize(pattern, 2048)
        by_seed.append([gma.MeasuredGraph(2, 0, 8, degrees, covers, np.array([covers] * 3))])
    gma.judge_one_path(study, by_seed)
    assert [claim.judgement.held for claim in study.claims[:3]] == [tuple(pattern is GOOD for pattern in seeds)] * 3
    assert [claim.judgement.verdict.value for claim in study.claims[:3]] == [verdict] * 3
