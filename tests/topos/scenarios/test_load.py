import json
from pathlib import Path

import pytest

from fairmeter import Flow, Host, InputError, Link, Network, Scenario
from fairmeter.topos import load_scenario, scenario_from_dict

EXAMPLES = sorted((Path(__file__).parents[3] / "examples").glob("*.yaml"))
TOPOLOGY = """\
topology:
  switches: [island]
  links:
    - {from: a, to: b, capacity: 10}
    - {from: b, to: c, capacity: 10, directed: true}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, name="x.yaml", encoding="utf-8"):
        Path(name).write_text(text, encoding=encoding)
        return load_scenario(name)

    return load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flows:\n- {src: a, dst: b, demnd: 1}", "7: flows[0].demnd: unknown key; did you mean demand?"),
        ("flows:\n- {from: a, dst: b}", "7: flows[0].from: unknown key; did you mean src?"),
        ("flows:\n- src: a\n  dst: b\n  demand: -1", "9: flows[0].demand: must not be negative"),
        ("flows:\n- {src: a, dst: b, demand: 1 furlong}", "7: flows[0].demand: unknown unit 'furlong'"),
        ("flows:\n- {src: a, dst: b, weight: 0}", "7: flows[0].weight: must be above zero"),
        ("flows:\n- {src: a, dst: b, protocol: ip}", "7: flows[0].protocol: must be 'udp' or 'tcp'"),
        ("flows:\n- {src: a, dst: b, start: 2, stop: 1}", "7: flows[0].stop: must come after"),
        ("flows:\n- {src: a}", "7: flows[0].dst: missing"),
        ("flows:\n- {src: a, dst: a}", "7: flows[0].dst: must differ"),
        ("flows:\n- {src: a, dst: iland}", "7: flows[0].dst: no host or switch is called iland; did you"),
        ("flows:\n- {src: a, dst: b}\n- {src: c, dst: a}", "8: flows[1]: there is no route from c to a"),
        ("flows:\n- {src: a, dst: c, path: [a, c]}", "7: flows[0].path: no link leads from a to c"),
        ("flows:\n- {src: a, dst: c, path: []}", "7: flows[0].path: must lead from a to c"),
        ("flows:\n- {name: x, src: a, dst: b}\n- {name: x, src: a, dst: b}", "8: flows[1].name: another"),
        ("flows: demands", "6: flows: this topology has no demands"),
        ("flows: 3", "6: flows: must be a list"),
        ("flows: {a: b}", "6: flows: must be a list"),
        ("flows: []", "6: flows: there are no flows"),
        ("    - {from: a, to: c, capcity: 1}", "6: topology.links[2].capcity: unknown key; did you mean"),
        ("    - {from: a, to: c, capacity: 0}", "6: topology.links[2].capacity: must be above zero"),
        ("  hosts: [{name: h, switch: z}]", "6: topology.hosts[0].switch: no switch is called z"),
        ("  source: sndlib/abilene", "3: topology.links: give either"),
        ("policy: maxmn", "6: policy: unknown policy 'maxmn'; did you mean maxmin?"),
        ("options:\n  maxmin:\n    speed: 1", "8: options.maxmin.speed: unknown option"),
        ("policy: none\npolicy: none", "7: the key policy is given twice"),
        ("flows: [", "6: not valid YAML"),
        ("flows: &x [*x]", "6: the alias x refers to itself"),
    ],
)
def test_errors_name_the_file_line_and_field(load, text, message):
    with pytest.raises(InputError) as error:
        load(TOPOLOGY + text)
    assert str(error.value).startswith(f"x.yaml:{message}")


def test_json_errors_have_lines(load):
    with pytest.raises(InputError, match=r"x.json:4: topology.capacity: must not be negative"):
        load(json.dumps({"topology": {"source": "sndlib/pdh", "capacity": -1}}, indent="\t"), "x.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_names_keep_their_spelling(load, encoding):
    scenario = load("topology: {links: [{from: NO, to: 007}, {from: 1.10, to: Łódź}]}", encoding=encoding)
    assert scenario.network.switches == ("NO", "007", "1.10", "Łódź")


def test_generated_names_are_unique(load):
    scenario = load(TOPOLOGY + "flows: [&f {src: a, dst: b}, *f, {<<: *f, name: 'a→b#2'}]")
    assert [flow.name for flow in scenario.flows] == ["a→b", "a→b#3", "a→b#2"]


def test_generated_flows_with_no_route_get_one_warning(load):
    scenario = load(TOPOLOGY + "flows: all-pairs")
    assert len(scenario.flows) == 12
    assert len(scenario.warnings) == 1 and "8 of 12" in scenario.warnings[0]
    assert scenario.allocate()["c→a"].rate == 0


def test_options_of_an_absent_policy_are_kept_with_a_warning(load):
    scenario = load(TOPOLOGY + "options: {absent: {paths: 2, node: 007, fast: true}}")
    assert scenario.options == {"absent": {"paths": 2, "node": "007", "fast": True}}
    assert "options.absent is ignored" in scenario.warnings[-1]


def test_abilene():
    scenario = load_scenario("sndlib/abilene")
    assert (len(scenario.network.positions), len(scenario.flows)) == (12, 132)
    assert [link.capacity for link in scenario.network.links] == [10] * 15
    assert "10 Mbit/s" in scenario.warnings[0]
    stated = scenario_from_dict({"topology": {"source": "sndlib/abilene", "capacity": "10M"}})
    assert stated == scenario and not stated.warnings
    with pytest.raises(InputError, match="did you mean sndlib/abilene"):
        load_scenario("sndlib/abilen")


def round_trip(scenario):
    return scenario_from_dict(json.loads(json.dumps(scenario.to_dict())))


@pytest.mark.parametrize("source", [*EXAMPLES, "sndlib/abilene"], ids=lambda source: Path(source).stem)
def test_examples_round_trip(source):
    scenario = load_scenario(source)
    assert round_trip(scenario) == scenario


def test_every_field_round_trips():
    links = [Link("a", "b", 1 / 3, 2e-5, directed=True), Link("a", "b", 5, up=False)]
    network = Network(links, [Host("h", "a", 3), Host("g", "z")], ["lone"], {"a": (1.5, -2)}).scaled(0.1)
    flows = (Flow("x", "h", "b", 0, 2, ("a", "b"), "tcp", 1, 2, 7), Flow("lost", "a", "lone"))
    scenario = Scenario(network, flows, "none", {"absent": {"k": [1, "2"]}})
    assert round_trip(scenario) == scenario
