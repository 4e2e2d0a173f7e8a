"""A run's figures cover all of it: outages, every phase, and all that a link carried."""

import pytest
from pytest import approx
from support import one_link, valid_run

from fairmeter._summary import group_totals, summarize
from fairmeter.lab import Experiment, Settings
from fairmeter.lab.sweep import Grid, Sweep
from fairmeter.report._result_table import result_table
from fairmeter.report._sweep_table import sweep_table
from fairmeter.topos import scenario_from_dict

pytestmark = [pytest.mark.lab, pytest.mark.virtual]

CUT_OFF_CALL = {
    "topology": {
        "links": [{"from": "a", "to": "b", "capacity": 10}, {"from": "c", "to": "d", "capacity": 10}],
        "hosts": [{"name": "phone", "switch": "a", "capacity": 8}],
    },
    "flows": [
        {"name": "call", "src": "phone", "dst": "b", "minimum": 4, "demand": 4, "offer": 4, "group": "voice"},
        {"name": "spared", "src": "d", "dst": "c", "minimum": 1, "demand": 1, "offer": 1, "start": 2, "stop": 7},
    ],
    "groups": {"voice": {}},
    "workloads": [{"arrivals": 5, "duration": 5, "start": 1.5, "sizes": "20kB", "pairs": [["c", "d"]]}],
    "events": [{"at": 3, "link_down": ["a", "b"]}, {"at": 6, "link_up": ["a", "b"]}],
}
HIDDEN_LOSSES = {
    "topology": {
        "links": [{"from": src, "to": dst, "capacity": 5} for src, dst in ("ab", "cd", "ef")],
        "hosts": [{"name": "full", "switch": "c", "capacity": 2}, {"name": "snug", "switch": "c", "capacity": 1}],
    },
    "flows": [
        *({"name": f"small{number}", "src": "a", "dst": "b", "demand": 0.05} for number in range(9)),
        {"name": "big", "src": "a", "dst": "b", "demand": 4.5},
        {"name": "heavy", "src": "full", "dst": "d", "demand": 2, "weight": 3},
        {"name": "light", "src": "full", "dst": "d", "demand": 2},
        {"name": "alone", "src": "snug", "dst": "d", "demand": 0.95},
        {"name": "tcp", "src": "e", "dst": "f", "demand": 2, "protocol": "tcp"},
    ],
    "events": [{"at": 6.5, "link_down": ["e", "f"]}],
    "policy": "maxmin-adaptive",
}
HALF_DOWN = """
topology: {links: [{from: a, to: b, capacity: 10}, {from: a, to: c, capacity: 1}, {from: c, to: b, capacity: 1}]}
flows: [{name: x, src: a, dst: b}]
events: [{at: 2, link_down: [a, b]}, {at: 6, link_up: [a, b]}]
"""


def test_a_call_that_was_cut_off_between_steady_phases_lost_its_guarantee():
    scenario = scenario_from_dict(CUT_OFF_CALL)
    result = valid_run(scenario, duration=9, clock="virtual")
    call, spared = result["call"], result["spared"]
    assert (call.guarantee_met, spared.guarantee_met) == (False, True)
    assert (call.loss, call.loss_by.other, spared.loss) == approx((1 / 3, 1 / 3, 0), abs=0.005)
    assert (call.mean_mbps, call.sending_s, spared.mean_mbps, spared.sending_s) == approx((8 / 3, 9, 1, 5), rel=0.01)
    assert group_totals(result)[0].measured_mbps == approx(8 / 3, rel=0.01)
    assert (result.links[0].measured_mbps, *result.links[0].down[0]) == approx((8 / 3, 3, 6), rel=0.01)
    uplink = result.host_links[0]  # the phone goes on sending
    assert (uplink.src, uplink.measured_mbps, uplink.allocated_mbps) == ("phone", approx(4, 0.01), approx(8 / 3, 0.01))
    text = result_table(result).plain
    assert "call got less than the guarantee" in text and "link a - b is down from 3.0 to 6.0 s" in text
    transferred_mbit = (len(result.flows) - 2) * 20_000 * 8e-6 * 1514 / 1448
    assert summarize(result).total_mbps == approx((4 * 6 + 1 * 5 + transferred_mbit) / 9, rel=0.01)


def test_early_rounds_a_full_host_and_cut_off_tcp_do_not_flatter_a_run():
    result = valid_run(scenario_from_dict(HIDDEN_LOSSES), duration=8, clock="virtual", live=True)
    big, tcp = result["big"], result["tcp"]
    assert result.window[0] < 2.1 < result.phases[0].window[0]
    assert big.loss > result.phases[0]["big"].loss + 0.01

    for flow in (result["heavy"], result["light"]):
        assert flow.loss == approx(1 - flow.mean_mbps / 2, abs=0.02)
        assert flow.loss == approx(sum(share for _, share in flow.loss_by)) and flow.loss_by.queue > 0.15
        assert flow.loss_series[-2][1] == approx(1 - flow.measured_mbps / 2, abs=0.1)
        assert (flow.delay_ms, flow.jitter_ms, result.phases[0][flow.name].delay_ms) == (None, None, None)
    assert result["alone"].delay_ms and result["alone"].loss_by.queue < 0.01  # its host's link just carries it

    assert (tcp.loss, tcp.loss_by) == (None, None) and result.phases[0]["tcp"].loss is not None
    summary, notes = summarize(result), " ".join(result.notes)
    assert (summary.mean_loss, summary.p99_delay_ms) == (None, None)
    assert "host's link was full" in notes and "tcp: TCP sends next to nothing" in notes


def test_a_sweep_weighs_every_phase_and_lists_them(tmp_path):
    (tmp_path / "half-down.yaml").write_text(HALF_DOWN)
    grid = Grid([str(tmp_path / "half-down.yaml")], ["maxmin"], settings=Settings(duration=8), clock="virtual")
    sweep = Sweep(grid, tmp_path / "sweep")
    sweep.run()
    [cell] = sweep.cells()
    assert (cell["status"], cell["covers"]) == ("valid", "run")
    assert (cell["total_mbps"], cell["worst_mbps"]) == approx([(9.9 + 0.99) / 2] * 2, rel=0.01)
    assert [phase["total_mbps"] for phase in sweep.phases()] == approx([9.9, 0.99, 9.9], rel=0.01)
    assert "2.0 to 6.0" in sweep_table(sweep.means(), sweep.cells(), sweep.phases()).plain


def test_a_links_load_includes_traffic_that_no_flow_declares():
    scenario = one_link({"demand": 2, "offer": 2}, capacity=10)
    with Experiment(scenario, Settings(duration=3), clock="virtual") as experiment:
        experiment.execute("b", "iperf3", "--server", "--one-off", "--daemon")
        experiment.wait_until(0.1)
        experiment.execute("a", "iperf3", "--client", experiment.address("b"), "--time", "3")
        result = experiment.finish()
    link = result.links[0]
    assert link.flows_mbps == approx(2, rel=0.01)
    assert link.measured_mbps > 9.7
    assert summarize(result).busiest_load == link.measured_mbps / 10
