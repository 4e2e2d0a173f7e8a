"""Extreme numbers get a right answer or a clear refusal, under every policy."""

import json

import pytest
from click.testing import CliRunner

from fairmeter import Flow, InputError, Link, Network, allocate, policies
from fairmeter.cli import main

pytestmark = [pytest.mark.parametrize("policy", policies()), pytest.mark.filterwarnings("error")]
NAN, INF = float("nan"), float("inf")


def invoke(tmp_path, policy, link=(), flows=({},), hosts=()):
    scenario = {
        "topology": {"links": [{"from": "a", "to": "b", "capacity": 5, **dict(link)}], "hosts": list(hosts)},
        "flows": [{"src": "a", "dst": "b", **flow} for flow in flows],
    }
    (tmp_path / "x.json").write_text(json.dumps(scenario))
    return CliRunner().invoke(main, ["allocate", str(tmp_path / "x.json"), "--policy", policy, "--json"])


def test_numbers_that_mean_nothing_are_refused_by_place(tmp_path, policy):
    for value in (NAN, INF, -INF, -1, 0, 1e-320, 1e308):
        cases = {"capacity": {"link": {"capacity": value}}, "weight": {"flows": [{"weight": value}]}}
        if value:
            cases["demand"] = {"flows": [{"demand": value}]}
        for field, case in cases.items():
            done = invoke(tmp_path, policy, **case)
            assert (done.exit_code, field in done.output) == (2, True), (value, done.output)


def test_the_library_refuses_them_too(policy):
    for value in (NAN, INF, 0, 1e-320, 1e308):
        with pytest.raises(InputError, match="capacity must be"):
            allocate(Network([Link("a", "b", value)]), [("a", "b")], policy)
        with pytest.raises(InputError, match="flow x: weight must be"):
            allocate(Network([Link("a", "b", 1)]), [Flow("x", "a", "b", weight=value)], policy)


def test_a_name_is_not_used_twice(tmp_path, policy):
    host = {"name": "twin", "switch": "a"}
    for case in ({"flows": [{"name": "twin"}] * 2}, {"hosts": [host, host]}, {"hosts": [{**host, "switch": "twin"}]}):
        done = invoke(tmp_path, policy, **case)
        assert (done.exit_code, "twin" in done.output) == (2, True), done.output


@pytest.mark.parametrize("small", [1e-50, 1e-9, 1e-3, 1, 1e40])
def test_capacities_nine_orders_apart_are_shared_rightly(policy, small):
    large = small * 1e9
    network = Network([Link("a", "b", small), Link("b", "c", large)])
    flows = [("a", "c"), ("a", "b"), ("b", "c"), ("b", "c")]
    if policy == "reroute" and not 1e-30 < small < 1e30:
        with pytest.raises(InputError, match="reroute takes rates from"):
            allocate(network, flows, policy)
        return
    allocation = allocate(network, flows, policy)
    assert allocation.evidence.check(allocation) == []
    if allocation.metered:
        long, short, *wide = allocation.rates
        assert ((long + short) / small, (long + sum(wide)) / large) == pytest.approx((1, 1), rel=1e-4)
        if policy not in ("gma", "max-throughput"):
            assert (long / small, wide[0] / large) == pytest.approx((0.5, 0.5), rel=1e-4)
