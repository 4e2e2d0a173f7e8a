"""A sweep goes on from what its folder holds, also if an earlier release wrote that.

Each folder in `stored/` was written by `fairmeter sweep` of version 0.1.0, in its first or second release:

    measured     dumbbell,1,capacity=2 --policy maxmin --repeats 2 --duration 2
    meter-only   dumbbell,1,capacity=2 --policy maxmin --duration 2 --tcp meter-only
    allocated    ba,3,1 --policy maxmin --seeds 2 --no-traffic
"""

import csv
import json
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from fake_machine import use_machine

from fairmeter import PrerequisiteError, Result
from fairmeter._planned import planned_result
from fairmeter.lab import Settings
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab.sweep import Grid, Sweep, _job
from fairmeter.lab.sweep._grid import cells_of, keys_in_0_1

STORED = Path(__file__).with_name("stored")
ALLOCATED = Grid(["ba,3,1"], ["maxmin"], seeds=2, traffic=False)


def measured(repeats=1, overdrive=1.5, **changes):
    settings = Settings(duration=2.0, overdrive=overdrive, **changes)
    return Grid(["dumbbell,1,capacity=2"], ["maxmin"], repeats=repeats, settings=settings)


GRIDS = {
    "first-release-measured": measured(repeats=2, enforce="meter", tcp="paced"),
    "second-release-measured": measured(repeats=2),
    "first-release-meter-only": measured(enforce="meter"),
    "second-release-meter-only": measured(enforce="meter"),
    "first-release-allocated": ALLOCATED,
    "second-release-allocated": ALLOCATED,
}


@pytest.fixture(autouse=True)
def jobs_run(monkeypatch):
    """Stand in for the lab, and list the jobs that are run."""
    jobs = []

    def result(job, *_):
        jobs.append(job)
        environment = {"source": job.settings.source, "clock": job.clock} if job.settings else {}
        scale = job.settings.scale if job.settings else 1.0
        return planned_result(job.scenario).model_copy(update={"environment": environment, "scale": scale})

    use_machine(monkeypatch, Machine())
    monkeypatch.setattr(_job, "_result", result)
    return jobs


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def statuses(sweep):
    return [cell["status"] for cell in sweep.cells()]


@pytest.mark.parametrize("name", GRIDS)
def test_a_folder_of_version_0_1_opens_with_its_cells_and_means(name, tmp_path, jobs_run):
    folder = copy_of(name, tmp_path)
    sweep = Sweep(GRIDS[name], folder)
    sweep.run()
    assert not jobs_run
    stored_cells = [(row["cell"], "valid") for row in rows(folder / "cells.csv")]
    assert [(cell["cell"], cell["status"]) for cell in sweep.cells()] == stored_cells
    stored_means = {row["figure"]: float(row["mean"]) for row in rows(folder / "summary.csv") if row["mean"]}
    means = {row["figure"]: row["mean"] for row in sweep.means() if row["figure"] in stored_means}
    assert stored_means and means == pytest.approx(stored_means)
    assert f"fairmeter 0.1.0 ran {len(stored_cells)} of the cells" in " ".join(sweep.notes())


def test_cells_added_to_such_a_folder_take_its_source(tmp_path, monkeypatch, jobs_run):
    use_machine(monkeypatch, Machine(iperf_spins=True))  # on which `auto` takes the built-in source
    folder = copy_of("second-release-measured", tmp_path)
    Sweep(measured(repeats=3), folder).run()
    assert [job.settings.source for job in jobs_run] == ["iperf3"]
    assert statuses(Sweep(measured(repeats=3), folder)) == ["valid"] * 3


def test_other_settings_take_none_of_its_cells(tmp_path):
    folder = copy_of("second-release-measured", tmp_path)
    for settings in ({"source": "builtin"}, {"enforce": "meter"}, {"seed": 1}):
        assert statuses(Sweep(measured(**settings), folder)) == ["pending"]


def test_its_cells_do_not_stand_in_for_senders_that_keep_to_their_demand(tmp_path):
    folder = copy_of("second-release-measured", tmp_path)
    sweep = Sweep(measured(overdrive=None), folder)
    assert statuses(sweep) == statuses(Sweep(measured(overdrive=2), folder)) == ["pending"]
    assert "add --overdrive 1.5" in sweep.notes()[0]
    Sweep(measured(overdrive=None), folder, resume=False).run()
    assert statuses(Sweep(measured(repeats=2), folder)) == ["valid"] * 2


@pytest.mark.parametrize(
    ("topology", "flow", "policy", "settings", "has_old_key"),
    [
        ("linear,3", "demand: 5", "none", {}, True),
        ("linear,3", "demand: 15", "none", {}, False),  # it now offers only what its first link carries
        ("linear,3", "weight: 1", "none", {}, True),
        ("ring,3", "weight: 1", "none", {}, False),  # it now floods both ways round
        ("linear,3", "demand: 5", "maxmin", {"enforce": "lend"}, True),
        ("linear,3", "demand: 5", "maxmin", {"enforce": "lend", "overdrive": 1.5}, False),
        ("linear,3", "protocol: tcp", "maxmin", {}, True),
        ("linear,3", "protocol: tcp, demand: 5", "maxmin", {}, False),
    ],
)
def test_a_cell_has_an_old_key_only_if_its_senders_are_the_same(
    tmp_path, topology, flow, policy, settings, has_old_key
):
    path = tmp_path / "scenario.yaml"
    path.write_text(f"topology: {{source: '{topology}', capacity: 10}}\nflows: [{{src: s1, dst: s3, {flow}}}]")
    (cell,) = cells_of(Grid([str(path)], [policy], settings=Settings(**settings)))
    assert bool(keys_in_0_1(cell, "auto")) == has_old_key


def test_its_cells_are_of_real_time(tmp_path, monkeypatch):
    folder = copy_of("second-release-measured", tmp_path)
    assert statuses(Sweep(replace(measured(), clock="virtual"), folder)) == ["pending"]
    use_machine(monkeypatch, privileges=False)  # on which `auto` takes virtual time
    sweep = Sweep(measured(), folder)
    assert (statuses(sweep), sweep.clock) == (["valid"], "real")
    assert "the stored cells ran in real time" in sweep.notes()[0]


def test_a_cell_that_ran_without_its_delays_is_not_reused(tmp_path):
    folder = copy_of("second-release-measured", tmp_path)
    for path in folder.glob("cells/*/result.json"):
        notes = ["this kernel has no netem, so the links' delays were not applied"]
        path.write_text(json.dumps(json.loads(path.read_text()) | {"notes": notes}))
    assert statuses(Sweep(measured(), folder)) == ["pending"]


@pytest.fixture
def gigabit(tmp_path):
    path = tmp_path / "gigabit.yaml"
    path.write_text("topology: {links: [{from: a, to: b, capacity: 1G}]}\nflows: [{src: a, dst: b, protocol: tcp}]")
    return Grid([str(path)])


def test_scaled_tcp_does_not_stand_in_for_the_real_rates(tmp_path, gigabit):
    Sweep(replace(gigabit, settings=Settings(scale=0.05)), tmp_path).run()
    sweep = Sweep(gigabit, tmp_path)
    assert (statuses(sweep), sweep.clock) == (["pending"], "virtual")
    assert "add --scale 0.05 --clock real" in sweep.notes()[0]


def test_a_long_sweep_in_virtual_time_must_be_asked_for(tmp_path, gigabit, jobs_run):
    long = replace(gigabit, settings=Settings(duration=36_000))
    with pytest.raises(PrerequisiteError, match=r"this sweep would take about .*--clock virtual.*--scale"):
        Sweep(long, tmp_path).run()
    assert not jobs_run
    Sweep(replace(long, clock="virtual"), tmp_path).run()
    assert statuses(Sweep(long, tmp_path)) == ["valid"]


def test_cells_in_virtual_time_run_side_by_side(tmp_path, gigabit, monkeypatch):
    both = threading.Barrier(2, timeout=20)

    def result(job, *_):
        both.wait()
        return planned_result(job.scenario)

    monkeypatch.setattr(_job, "_result", result)
    sweep = Sweep(replace(gigabit, seeds=2), tmp_path)
    sweep.run(per_machine=2)
    assert statuses(sweep) == ["valid"] * 2


def test_force_replaces_its_cells(tmp_path, jobs_run):
    folder = copy_of("second-release-allocated", tmp_path)
    Sweep(ALLOCATED, folder, resume=False).run()
    assert len(jobs_run) == len(list(folder.glob("cells/*/result.json"))) == 2
    assert "0.1.0" not in " ".join(Sweep(ALLOCATED, folder).notes())


def test_a_folder_from_before_queues_says_how_to_go_on(tmp_path):
    sweep = Sweep(measured(repeats=2, overdrive=None), copy_of("first-release-measured", tmp_path))
    assert statuses(sweep) == ["pending"] * 2
    assert "add --enforce meter --tcp paced --overdrive 1.5" in sweep.notes()[0]


def test_a_resumed_sweep_keeps_its_source_and_says_so(tmp_path, monkeypatch):
    grid = measured()
    Sweep(grid, tmp_path).run()
    use_machine(monkeypatch, Machine(iperf_spins=True))
    resumed = Sweep(replace(grid, repeats=2), tmp_path)
    assert statuses(resumed) == ["valid", "pending"]
    assert "measured with --source iperf3, so the others are too" in resumed.notes()[0]
    resumed.run()
    assert [Result.load(path).environment["source"] for path in tmp_path.glob("cells/*")] == ["iperf3"] * 2
