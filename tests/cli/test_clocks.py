"""Both clocks on real switches: they agree, and comparisons and sweeps run side by side in virtual time."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest
from clock_agreement import gaps, run_on, scenarios
from support import FAIRMETER, descendants, is_running, wait_for
from sweep_support import Cluster

from fairmeter import Result
from fairmeter.lab import Settings
from fairmeter.lab._parallel import parallel_limit
from fairmeter.lab.sweep import Grid, Sweep

pytestmark = [pytest.mark.lab, pytest.mark.needs_guest]

ONE_LINK = {
    "topology": {"links": [{"from": "a", "to": "b", "capacity": 10, "delay": "5ms"}]},
    "flows": [{"src": "a", "dst": "b", "protocol": "tcp", "weight": weight} for weight in (1, 3)],
}


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("link.json").write_text(json.dumps(ONE_LINK))


def test_real_and_virtual_time_agree():
    real, virtual = (run_on(clock, scenarios()["TCP with weights"]) for clock in ("real", "virtual"))
    assert [result.environment["clock"] for result in (real, virtual)] == ["real", "virtual"]
    assert real.valid and virtual.valid, real.problems + virtual.problems
    assert [gap for gap in gaps(real, virtual) if not gap.agrees] == []


def test_a_stop_keeps_each_run_of_a_comparison_that_was_under_way():
    policies = "maxmin", "none"
    arguments = ["compare", "link.json", *(f"--policy={name}" for name in policies), "--clock", "virtual"]
    with subprocess.Popen(
        [FAIRMETER, *arguments, "--duration", "20000", "--out", "out"], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            under_way = set()
            while len(under_way) < min(len(policies), parallel_limit()):
                line = process.stderr.readline()
                assert line
                if line.endswith(": traffic runs\n"):
                    under_way.add(line.partition(":")[0])
            labs = descendants(process.pid)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=100)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in errors, errors
    wait_for(lambda: not any(map(is_running, labs)))
    assert set(os.listdir("out")) == {*under_way, "comparison.json", "report.html"}
    for name in under_way:
        result = Result.load(Path("out", name))
        assert result.partial and result.environment["clock"] == "virtual"
        assert sum(flow.measured_mbps for flow in result.flows) > 5


def test_a_cluster_runs_cells_in_virtual_time(tmp_path):
    (tmp_path / "cluster").mkdir()
    sweep = Sweep(Grid(["link.json"], seeds=2, settings=Settings(duration=4), clock="virtual"), "out")
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_workers(2)
        sweep.run(cluster.address)
    assert [cell["status"] for cell in sweep.cells()] == ["valid"] * 2, sweep.cells()
    assert [Result.load(path).environment["clock"] for path in Path("out/cells").iterdir()] == ["virtual"] * 2
