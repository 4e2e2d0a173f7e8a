import pytest
from fake_machine import use_machine
from support import EXAMPLES

from fairmeter import InputError
from fairmeter.lab import Settings
from fairmeter.lab.sweep import Grid
from fairmeter.lab.sweep._grid import cells_of
from fairmeter.topos import load_scenario


@pytest.fixture(autouse=True)
def known_machine(monkeypatch):
    """A cell's scale, source and key follow what the machine carries. A fast one would scale nothing here."""
    use_machine(monkeypatch)


def scenario_file(folder, source, flows):
    path = folder / "scenario.yaml"
    path.write_text(f"topology: {{source: '{source}'}}\nflows: {flows}\n")
    return str(path)


def scenarios(source, **more):
    return [cell.job.scenario for cell in cells_of(Grid([source], traffic=False, **more))]


@pytest.mark.parametrize(
    ("source", "flows", "seeded_source", "seeded_flows"),
    [
        ("ba,8", "gravity", "ba,8,seed={}", "gravity,seed={}"),
        ("ba,8,seed=9", "gravity,total=5", "ba,8,seed=9", "gravity,{},total=5"),
        ("ba,8,2,9", "gravity", "ba,8,2,9", "gravity,{}"),
        ("Barabasi-Albert,8", "gravity,9", "ba,8,2,{}", "gravity,9"),
        ("ba,8", "gravity,seed=9", "ba,8,2,{}", "gravity,9"),
    ],
)
def test_a_seed_draws_whatever_states_none(tmp_path, source, flows, seeded_source, seeded_flows):
    found = scenarios(scenario_file(tmp_path, source, flows), seeds=2, settings=Settings(seed=3))
    files = (scenario_file(tmp_path, seeded_source.format(seed), seeded_flows.format(seed)) for seed in (3, 4))
    assert found == [load_scenario(file) for file in files]
    assert found[0] != found[1]


def test_a_seed_reaches_a_named_generator_a_policy_and_the_lab():
    cells = cells_of(Grid(["ba,5,capacity=1"], ["maxmin-adaptive"], seeds=2, repeats=2))
    assert [(cell.job.settings.seed, cell.repeat) for cell in cells] == [(0, 1), (0, 2), (1, 1), (1, 2)]
    assert len({cell.key for cell in cells}) == 4
    assert cells[2].job.scenario.options == {"maxmin-adaptive": {"seed": 1}}
    assert cells[2].job.scenario.network == load_scenario("ba,5,capacity=1,seed=1").network


def test_an_allocation_that_nothing_varies_is_one_cell():
    assert len(scenarios("ring,4", seeds=5, repeats=5)) == 1
    pinned = {"maxmin-adaptive": {"seed": [7]}}
    assert len(scenarios("ring,4", policies=["maxmin-adaptive"], options=pinned, seeds=5)) == 1


def test_options_multiply_under_their_own_policy_only():
    options = {"maxmin-adaptive": {"alpha": [0.1, 0.2], "deciders": ["links", "ends"]}}
    cells = cells_of(Grid(["ring,4"], ["maxmin", "maxmin-adaptive", "maxmin"], options, traffic=False))
    labels = [f"alpha={alpha} deciders={who}" for alpha in (0.1, 0.2) for who in ("links", "ends")]
    assert [cell.point.options for cell in cells] == ["", *labels]
    assert cells[-1].job.scenario.options == {"maxmin-adaptive": {"alpha": 0.2, "deciders": "ends", "seed": 0}}


def test_a_scenario_runs_at_the_one_scale_that_fits_all_its_cells():
    def scales(*policies):
        grid = Grid([str(EXAMPLES / "abilene.yaml")], policies, settings=Settings(overdrive=1.5))
        return {cell.job.settings.scale for cell in cells_of(grid)}

    assert scales("gma") != scales("none")
    assert scales("gma", "none") == {min(scales("gma") | scales("none"))}


def test_all_cells_take_the_built_in_source_if_one_needs_it(tmp_path):
    slow_tcp = scenario_file(tmp_path, "dumbbell,1,capacity=1", "[{src: h1, dst: h2, protocol: tcp}]")

    def sources(*names, **settings):
        return {cell.job.settings.source for cell in cells_of(Grid(names, settings=Settings(**settings)))}

    assert sources("ring,3,capacity=4") == {"iperf3"}
    assert sources("ring,3,capacity=4", slow_tcp) == sources("ring,3,capacity=4", slow_tcp, scale=1) == {"builtin"}
    assert sources("ring,3,capacity=4", slow_tcp, source="iperf3") == {"iperf3"}


def test_all_cells_take_virtual_time_if_one_needs_it(tmp_path):
    fast_tcp = scenario_file(tmp_path, "dumbbell,1,capacity=1000", "[{src: h1, dst: h2, protocol: tcp}]")
    (alone,) = cells_of(Grid(["ring,3,capacity=4"]))
    together = cells_of(Grid(["ring,3,capacity=4", fast_tcp]))
    assert alone.job.clock == "real"
    assert {(cell.job.clock, cell.job.settings.scale) for cell in together} == {("virtual", 1)}


def test_a_key_holds_the_clock_that_was_chosen():
    def key(clock, **settings):
        return cells_of(Grid(["ring,3"], settings=Settings(source="builtin", scale=1, **settings), clock=clock))[0].key

    assert key("auto") == key("real") != key("virtual")
    assert key("virtual") == key("virtual", control_delay=0.01) != key("virtual", control_delay=0.02)


def test_a_key_follows_what_decides_the_result_and_nothing_else(tmp_path):
    def key(source="ring,3", policy="gma", options=None, **settings):
        return cells_of(Grid([source], [policy], options or {}, settings=Settings(**settings)))[0].key

    changed = [key("ring,4"), key(policy="maxmin"), key(options={"gma": {"paths": [2]}}), key(duration=3), key(seed=1)]
    assert len({key(), *changed}) == 6
    (tmp_path / "same.yaml").write_text("topology: {source: 'ring,3'}\noptions: {maxmin-adaptive: {alpha: 0.5}}")
    assert key(str(tmp_path / "same.yaml")) == key()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"scenarios": "ring,4"}, "scenarios: must be a list"),
        ({"options": {"maxmin": {"paths": []}}}, "options.maxmin.paths: must be a list"),
        ({"options": {"gma": {"paths": [1]}}}, "options.gma: that policy is not being swept"),
        ({"policies": ["gma"], "options": {"gma": {"paths": [1, 0]}}}, "options.gma.paths: must"),
        ({"policies": ["maxmn"]}, "did you mean maxmin"),
        ({"clock": "fast"}, "clock: must be auto, real or virtual"),
        ({"repeats": 0}, "repeats: must be at least 1"),
        ({"settings": Settings(seed=-1)}, "seed: must be at least 0"),
        ({"seeds": 10**12}, "more than the limit"),
    ],
)
def test_a_bad_grid_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        cells_of(Grid(**{"scenarios": ["ring,4"], **fields}))
