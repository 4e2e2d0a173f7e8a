from fairmeter import Flow, Link, Network, allocate


def test_routes_and_claims_no_rate():
    allocation = allocate(Network([Link("a", "b", 10), Link("b", "c", 10)]), [Flow("x", "a", "c")], "none")
    assert not allocation.metered
    assert allocation.to_dict()["flows"][0]["paths"] == [{"nodes": ["a", "b", "c"], "rate_mbps": None}]
