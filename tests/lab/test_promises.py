"""Minimums, priorities and groups under traffic, in a run and at Mininet's prompt."""

import pytest
from support import command, triangle

from fairmeter import Flow, Group, InputError
from fairmeter.lab import Experiment, Settings

pytestmark = pytest.mark.lab


def test_a_minimum_holds_through_a_failure_that_leaves_room_and_is_reported_when_it_does_not():
    scenario = triangle({"minimum": 8}, {"group": "red"}, {"group": "red"}, capacity=12, groups={"red": Group(limit=3)})
    with Experiment(scenario, Settings(duration=10, scale=0.5)) as experiment:
        experiment.start()
        with pytest.raises(InputError, match=r"promised to f1 \(4\), late \(2.5\)"):
            experiment.add_flow(Flow("late", "a", "b", minimum=5))
        with pytest.raises(InputError, match="do not fit"):
            experiment.set_minimum("f1", 12)
        with pytest.raises(InputError, match="cannot honour `group`"):
            experiment.set_policy("tokens")
        experiment.wait_until(2.5)
        experiment.link_down("a", "b")
        experiment.wait_until(5)
        experiment.set_capacity("a", "c", 6)
        experiment.wait_until(7.5)
        experiment.set_capacity("a", "c", 12)
        experiment.wait_until(10)
        result = experiment.stop()
    assert result.valid, result.problems
    assert [phase["f1"].guarantee_met for phase in result.phases] == [True, True, False, True]
    assert [phase["f1"].measured_mbps for phase in result.phases] == pytest.approx([4.44, 4.44, 2.97, 4.44], rel=0.02)
    assert [flow.guarantee_met for flow in result.flows] == [False, None, None]
    assert result["f2"].measured_mbps + result["f3"].measured_mbps == pytest.approx(1.5, rel=0.02)
    assert any("are not met for flow f1" in note for note in result.notes)


def test_the_prompt_takes_them(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "typed").write_text(
        "flow add h1 h4 minimum=6M priority=-1\nflow add h2 h4 group=red\nflow add h3 h4 group=red\n"
        "group red limit=2\ngroup\nflow add h2 h4 protocol=udp minimum=1 name=ok\n"
        "flow add h3 h4 protocol=udp minimum=5 name=greedy\npolicy gma\nallocation h1-h4\nmeasure 3\n"
    )
    done = command("mn", "--topo", "single,4", "--link", "tc,bw=10", input=f"source {tmp_path / 'typed'}\n")
    shown = " ".join((done.stdout + done.stderr).split())
    for words in (
        "group weight limit flows red 1 2.000 2",
        "and 12 are promised to h1-h4 (6), greedy (5), ok (1)",
        "policy gma cannot honour",
        "h1-h4: It gets its minimum, 6 Mbit/s",
        "goodput minimum",
    ):
        assert words in shown, shown
