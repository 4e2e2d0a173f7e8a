"""A few of the seeds of benchmarks/random_scenarios.py."""

import pytest
from count_agreement import compare
from random_runs import run_seed

pytestmark = pytest.mark.virtual

SEEDS = {
    "floods and TCP beside a transfer, with no meters": 1,
    "a failure cuts off a minimum behind a lossy link": 7,
    "TCP loses one of its paths while it resends": 61,
}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=list(SEEDS))
def test_a_random_scenario_is_valid_and_agrees_with_tcpdump(seed):
    scenario, result, packets, _ = run_seed(seed)
    assert result.valid, result.problems
    assert [str(figure) for figure in compare(scenario, result, packets) if not figure.agrees] == []

    spoilt = [
        flow.model_copy(update={"mean_mbps": 1.05 * flow.mean_mbps, "loss": (flow.loss or 0) + 0.02})
        for flow in result.flows
    ]
    figures = compare(scenario, result.model_copy(update={"flows": spoilt}), packets)
    assert {figure.name for figure in figures if not figure.agrees} >= {"bytes", "loss"}
