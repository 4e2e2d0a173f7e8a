import numpy as np
import pytest

from fairmeter.reproduce import _gma as gma
from fairmeter.reproduce._study import Study

GOOD, POOR = [0.05, 0.6, 0.9], [0.2, 0.4, 0.8]


@pytest.mark.parametrize(("attachment", "alpha"), [(2, 0.1), (1, 1.0)])
def test_sampled_covers_agree_with_all_pairs_and_rise_with_more_paths(monkeypatch, attachment, alpha):
    monkeypatch.setattr(gma, "ALPHA", alpha)  # a graph this small covers everything at the paper's threshold
    graph = gma.measure(32, attachment, seed=0, sample=32)
    assert graph.covers.min() < 0.9
    assert graph.sampled == pytest.approx(gma.sample_only(32, attachment, seed=0, sample=32))
    assert np.all(np.diff(graph.sampled, axis=0) >= 0)
    assert graph.gain(1) == 0 and (graph.gain(3) > 0) == (attachment > 1)


@pytest.mark.parametrize(
    ("seeds", "verdict"), [([GOOD] * 3, "agrees"), ([POOR] * 3, "disagrees"), ([GOOD, GOOD, POOR], "cannot be decided")]
)
def test_the_claims_about_cover_follow_the_figures(seeds, verdict):
    study, degrees, covers = Study(), np.resize([2, 3, 9], 2048), [np.resize(each, 2048) for each in seeds]
    gma.one_path(study, [[gma.Graph(2, 0, 8, degrees, each, np.array([each] * 3))] for each in covers])
    assert [claim.agrees for claim in study.claims[:3]] == [seeds[0] is GOOD] * 3
    assert [claim.judgement.verdict.value for claim in study.claims[:3]] == [verdict] * 3
