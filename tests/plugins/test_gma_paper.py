import numpy as np
import pytest

from fairmeter.reproduce._experiments import gma
from fairmeter.reproduce._study import Study


def test_sampled_covers_agree_with_all_pairs_and_rise_with_more_paths(monkeypatch):
    monkeypatch.setattr(gma, "_ALPHA", 0.1)  # a graph this small covers everything at the paper's threshold
    graph = gma._measure(32, 2, seed=0, sample=32)
    assert graph.covers.min() < 0.9
    assert sorted(graph.sampled[0]) == pytest.approx(sorted(graph.covers))
    assert np.all(np.diff(graph.sampled, axis=0) >= 0)
    assert graph.gain(3) > graph.gain(1) == 0


@pytest.mark.parametrize(("covers", "agrees"), [([0.05, 0.6, 0.9], True), ([0.2, 0.4, 0.8], False)])
def test_the_claims_about_cover_follow_the_figures(covers, agrees):
    study, covers = Study(), np.resize(covers, 2048)
    gma._judge_one_path(study, [gma._Graph(2, 0, 8, np.resize([2, 3, 9], 2048), covers, np.array([covers] * 3))])
    assert [claim.agrees for claim in study.claims[:3]] == [agrees] * 3
