"""Minimums, priorities and groups in scenario files."""

import pytest
from support import command

from fairmeter import Flow, Group, InputError
from fairmeter.topos import load_scenario

HEAD = "topology: {links: [{from: a, to: b, capacity: 12}]}\n"
ONE = "flows: [{name: x, src: a, dst: b, demand: 9, minimum: 2M, priority: -1, group: 007}]\n"


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "s.yaml").write_text(HEAD + text)
        return tmp_path / "s.yaml"

    return write


def test_they_are_read(write):
    scenario = load_scenario(write(ONE + "groups: {007: {weight: 2, limit: 1G}, red: {}}"))
    assert scenario.flows == (Flow("x", "a", "b", 9, minimum=2, priority=-1, group="007"),)
    assert scenario.groups == {"007": Group(2, 1000), "red": Group()}
    assert scenario.warnings == ("groups.red has no effect, since no flow is in it",)


@pytest.mark.parametrize("header", ["minimum (kbit/s),priority,group", "Min rate [kbps],Prio,Tenant"])
def test_tables_have_columns_for_them(write, tmp_path, header):
    (tmp_path / "flows.csv").write_text(f"src,dst,demand,{header}\na,b,9,2000,-1,Red\nb,a,9,,,\na,b,9,-,-,-\n")
    flows = load_scenario(write("flows: flows.csv")).flows
    assert [(flow.minimum, flow.priority, flow.group) for flow in flows] == [(2, -1, "Red"), *[(None, 0, None)] * 2]


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ("flow: x, minimum: 3", (9, 3, -1, "007")),
        ("minimum: {x: null}", (9, 0, -1, "007")),
        ("priority: {x: 4}", (9, 2, 4, "007")),
        ("flow: x, group: null, demand: null", (None, 2, -1, None)),
        ("flow: x, group: red, demand: 1", (1, 2, -1, "red")),
    ],
)
def test_events_change_them(write, event, expected):
    flow = load_scenario(write(f"{ONE}events: [{{at: 1, {event}}}]")).at(1).flows[0]
    assert (flow.demand, flow.minimum, flow.priority, flow.group) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flows: [{src: a, dst: b, priority: high}]", r"s.yaml:2: flows\[0\].priority: expected a whole number"),
        ("flows: [{src: a, dst: b, priority: 1.5}]", "expected a whole number"),
        ("flows: [{src: a, dst: b, minimum: -1}]", "minimum: must not be negative"),
        ("groups: {weight: {limt: 3}}", "s.yaml:2: groups.weight.limt: unknown key; did you mean limit"),
        ("groups: {red: {weight: 0}}", "groups.red.weight: must be above zero"),
        ("groups: [red]", "groups: must be a mapping"),
        ("events: [{at: 1, minimum: 2}]", r"events\[0\]: minimum needs a flow"),
    ],
)
def test_mistakes_name_their_place(write, text, message):
    with pytest.raises(InputError, match=message):
        load_scenario(write(text))


def test_the_command_shows_them_and_refuses_what_cannot_fit(write):
    shown = command("allocate", write(ONE + "groups: {007: {limit: 5}}"), "--explain").stdout
    assert "set by" in shown and "group 007 has reached its limit of 5 Mbit/s" in shown and "it holds" in shown
    refused = command("allocate", write("flows: [{name: x, src: a, dst: b, minimum: 13}]"))
    assert refused.returncode == 2 and "a → b can carry 12 Mbit/s, and 13 are promised to x" in refused.stderr
