"""Values of a scenario as axes, and files as samples."""

import json
from pathlib import Path

import pytest
from scipy import stats

from fairmeter import InputError
from fairmeter.cli._sweep import _axes
from fairmeter.lab.sweep import Grid, Sweep
from fairmeter.lab.sweep._grid import cells_of
from fairmeter.topos import load_scenario

NET = """
topology:
  links:
    - {from: a, to: b}
    - {from: b, to: c, capacity: 50}
flows:
  - {name: video, src: a, dst: c}
  - {name: x.y, src: a, dst: b, group: red}
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.yaml").write_text(NET)


def scenarios(source, *settings, **rest):
    return [cell.job.scenario for cell in cells_of(Grid([source], set=_axes(settings), traffic=False, **rest))]


def totals(*sources, **rest):
    sweep = Sweep(Grid(sources, traffic=False, **rest), "out")
    sweep.run()
    return [mean for mean in sweep.means() if mean["figure"] == "total_mbps"]


@pytest.mark.parametrize(
    ("setting", "old", "new"),
    [
        ("topology.capacity=1G", "topology:", "topology:\n  capacity: 1G"),
        ("topology.links[1].capacity=7", "capacity: 50", "capacity: 7"),
        ("topology.links.1.capacity=null", ", capacity: 50", ""),
        ("topology.links[*].delay=2ms", "{from:", "{delay: 2ms, from:"),
        ("flows.video.demand=3M", "video,", "video, demand: 3,"),
        ("flows[x.y].protocol=tcp", "x.y,", "x.y, protocol: tcp,"),
        ("flows[0].name=007", "video", "007"),
        ("flows[0].path=[a,b,c]", "video,", "video, path: [a, b, c],"),
        ("groups.red.limit=2", "flows:", "groups: {red: {limit: 2}}\nflows:"),
        ("routing.by=delay", "flows:", "routing: shortest,by=delay\nflows:"),
        ("events=[{at: 1, stop: video}]", "flows:", "events: [{at: 1, stop: video}]\nflows:"),
    ],
)
def test_a_value_is_as_if_the_file_held_it(setting, old, new):
    Path("edited.yaml").write_text(NET.replace(old, new))
    assert scenarios("net.yaml", setting) == [load_scenario("edited.yaml")] != [load_scenario("net.yaml")]


def test_a_choice_in_a_text_is_a_value_and_seeds_still_draw():
    expected = [load_scenario(f"ba,{size},1,seed={seed}") for size in (4, 5) for seed in (0, 1)]
    assert scenarios("ba,9,1", "topology.source.switches=4,5", seeds=2) == expected
    drawn = scenarios("ring,3", "flows.total=6,12", "flows=gravity")
    assert [sum(flow.demand for flow in scenario.flows) for scenario in drawn] == pytest.approx([6, 12])


def test_one_items_value_holds_beside_that_of_all():
    [scenario] = scenarios("net.yaml", "flows[0].weight=3", "flows[*].weight=2")
    assert [flow.weight for flow in scenario.flows] == [3, 2]


@pytest.mark.parametrize("name", ["links.csv", "graph.json"])
def test_a_topology_file_takes_values_too(name):
    Path("links.csv").write_text("from,to\na,b\n")
    graph = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}
    Path("graph.json").write_text(json.dumps(graph))
    assert [each.network.links[0].capacity for each in scenarios(name, "topology.capacity=1,2")] == [1, 2]


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        ("routing=shortest,ksp,k=4,by=delay,ecmp", ["shortest", "ksp,k=4,by=delay", "ecmp"]),
        ("topology.source=ring,4,leafspine,2,2", ["ring,4", "leafspine,2,2"]),
        ("flows=load=1.csv,load=2.csv", ["load=1.csv", "load=2.csv"]),
        ('flows[a=b].name="a,b", c', ["a,b", "c"]),
        ("options.my.py.rounds=1,true", [1, True]),
    ],
)
def test_commas_part_values_but_not_their_choices(setting, values):
    assert list(_axes([setting]).values()) == [values]


@pytest.mark.parametrize(
    ("source", "setting", "message"),
    [
        ("net.yaml", "topology.capacty=1", r"topology.capacty: unknown key; did you mean capacity\?"),
        ("net.yaml", "topology.capacity=1,fast", r"topology.capacity: .*'fast'.* \(with topology.capacity=fast\)"),
        ("net.yaml", "topology.capacity=1,,2", "a value is empty"),
        ("net.yaml", "topology.capacity", "expected KEY=VALUE"),
        ("net.yaml", "topology..capacity=1", "expected a key"),
        ("net.yaml", "topology=1", "topology: must be a mapping"),
        ("net.yaml", "topology.links[1].capacity.x=1", "one value, which has no x"),
        ("net.yaml", "flows[2].demand=1", r"net.yaml:6: flows: it has 2 items"),
        ("net.yaml", "flows.vidoe.demand=1", "did you mean video"),
        ("net.yaml", "flows[0].path=[a,", "not valid YAML"),
        ("net.yaml", "workloads[0].load=1", "workloads: the scenario does not state this"),
        ("net.yaml", "flows=tm/*.csv", "no file matches"),
        ("net.yaml", "flows[0].demand=1,1M", "1, 1M all give the same scenario"),
        ("net.yaml", "options.maxmin.nope=1", "nope"),
        ("net.yaml", "options={}", "name one option"),
        ("net.yaml", "x\x1b=1", r"expected a key.*x\\x1b"),
        ("ring,3", "flows[0].demand=1", "flows: the scenario does not state this"),
        ("ring,3", "topology.source.size=1", "unknown parameter 'size'"),
        ("ring,3", "topology.source[0].x=1", "not a list"),
        ("ba,4", "topology.capacity=5", "changes nothing.*topology.source.capacity"),
    ],
)
def test_what_the_scenario_cannot_take_is_refused(source, setting, message):
    with pytest.raises(InputError, match=message):
        scenarios(source, setting)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"set": {"topology.capacity": 10}}, "must be a list"),
        ({"set": ["topology.capacity=10"]}, "must map keys"),
        ({"set": {"flows.0.demand": [1], "flows[0].demand": [2]}}, "the same value"),
        ({"set": {"routing.k": [1]}, "routing": "ksp"}, "would take its place"),
        ({"set": {"flows[0].demand": range(400), "flows[1].demand": range(400)}}, "160,000 cells"),
    ],
)
def test_a_grid_refuses_bad_axes(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(["net.yaml"], **arguments)


def test_each_combination_is_a_row():
    rows = totals("net.yaml", set={"topology.capacity": [10, "20M"], "policy": ["maxmin", "maxmin-multipath"]})
    assert [(row["topology.capacity"], row["policy"], round(row["mean"])) for row in rows] == [
        ("10", "maxmin", 10),
        ("10", "maxmin-multipath", 10),
        ("20M", "maxmin", 20),
        ("20M", "maxmin-multipath", 20),
    ]


def test_the_files_of_a_pattern_are_the_samples_of_a_row():
    Path("nets").mkdir()
    Path("net.yaml").rename("nets/net.yaml")
    demands = {"day1": 1, "day2": 2, "day3": 6, "night1": 3}
    for name, demand in demands.items():
        Path(f"{name}.csv").write_text(f"src,dst,demand\na,b,{demand}\n")
    day, night = totals("nets/net.yaml", set={"flows": ["day*.csv", "night*.csv,unit=Mbit/s"]})
    assert (day["flows"], day["n"], day["over"]) == ("day*.csv", 3, "files")
    assert (day["low"], day["high"]) == pytest.approx(stats.ttest_1samp([1, 2, 6], 0).confidence_interval())
    assert (night["mean"], night["n"], night["low"]) == (3, 1, None)


def test_the_seeds_of_a_file_are_one_sample():
    means = [row["mean"] for row in totals("ba,5", "ba,6", seeds=3)]
    [pooled] = totals("ba,5", "ba,6", seeds=3, pool=True)
    assert (pooled["scenario"], pooled["n"], pooled["valid"]) == ("ba,5 and 1 more", 2, 6)
    assert (pooled["low"], pooled["high"]) == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())
