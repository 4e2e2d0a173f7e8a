"""`fairmeter reproduce reroute`, cut down to two networks and a few rounds."""

from fairmeter.reproduce._experiments import reroute
from fairmeter.reproduce._study import Study


def test_rerouting_settles_where_least_loaded_routing_swings(monkeypatch):
    monkeypatch.setattr(reroute, "_NETWORKS", ("abilene", "nobel-us"))
    monkeypatch.setattr(reroute, "_ROUNDS", 150)
    study = Study()
    reroute._convergence(study)
    assert [claim.agrees for claim in study.claims] == [True, True]
    for _, number, greedy, plain, bound in study.tables["convergence"][1:]:
        assert min(greedy, plain) >= bound * (1 - 1e-9) and (number or greedy == plain)
