import logging
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from unittest.mock import MagicMock

import pytest
from distributed import Client
from support import FAIRMETER, descendants, is_running, read_or_nothing, wait_for
from sweep_support import POLICY, Cluster

from fairmeter import PrerequisiteError, Result, RunError
from fairmeter.lab import Settings
from fairmeter.lab.sweep import Grid, Sweep, _cluster
from fairmeter.lab.sweep._job import Reply, experiment_slot

ONE_LINK = "dumbbell,2,capacity=4"


@pytest.fixture
def cluster(tmp_path_factory, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("moody.py").write_text(POLICY)
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


def has_traffic(process):
    return any(read_or_nothing(f"/proc/{pid}/comm") == "iperf3\n" for pid in descendants(process.pid))


@pytest.mark.lab
def test_workers_run_one_experiment_at_a_time_and_a_killed_one_loses_nothing(cluster):
    workers, warnings = cluster.add_workers(2), []
    sweep = Sweep(Grid([ONE_LINK], ["moody.py"], repeats=2, settings=Settings(duration=2)), "out")
    Path("moody.py").unlink()  # the workers can have it from nowhere but the sweep

    def second_experiment():
        assert sum(map(has_traffic, workers)) <= 1
        return sweep.cells()[0]["status"] != "pending" and next(filter(has_traffic, workers), None)

    with ThreadPoolExecutor() as pool:
        running = pool.submit(sweep.run, cluster.address, warn=warnings.append)
        victim = wait_for(second_experiment, 90)
        lab = descendants(victim.pid)
        victim.kill()
        wait_for(lambda: not any(map(is_running, lab)))
        running.result()
    assert len(warnings) == 1 and "its cell will run again" in warnings[0]
    assert [(cell["status"], cell["problems"]) for cell in sweep.cells()] == [("valid", "")] * 2
    assert sweep.means()[0]["mean"] == pytest.approx(3.96, rel=0.03)
    assert {Result.load(folder).policy for folder in Path("out/cells").iterdir()} == {"moody.py"}

    # Ctrl-C ends the experiment on the worker that is left, long before its time.
    (survivor,) = set(workers) - {victim}
    arguments = "sweep", ONE_LINK, "--duration", "100", "--scheduler", cluster.address
    with subprocess.Popen(
        [FAIRMETER, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as client:
        try:
            wait_for(lambda: has_traffic(survivor), 60)
        finally:
            client.send_signal(signal.SIGINT)
        errors = client.communicate()[1]
    assert client.returncode == 130 and "to resume" in errors and "Traceback" not in errors
    wait_for(lambda: not descendants(survivor.pid))
    assert survivor.poll() is None


def test_a_cluster_gives_the_local_figures_and_outlives_a_lethal_cell(cluster, monkeypatch):
    cluster.add_workers(2)
    grid = Grid(["ba,6"], ["maxmin", "moody.py"], seeds=3, traffic=False)
    here, there = Sweep(grid, "here"), Sweep(grid, "there")
    here.run()
    there.run(cluster.address)
    assert there.means() == here.means() and there.means()[0]["valid"] == 3

    monkeypatch.setattr(_cluster, "MAX_ATTEMPTS", 1)
    sweep = Sweep(Grid(["ring,3"], ["moody.py"], {"moody.py": {"mood": ["lethal", *"abc"]}}, traffic=False), "out")
    sweep.run(cluster.address)
    assert [cell["status"] for cell in sweep.cells()] == ["failed", "valid", "valid", "valid"]
    assert "lost while running it" in sweep.cells()[0]["problems"]


@pytest.mark.slow
def test_a_paused_workers_cell_runs_elsewhere_and_its_late_answer_is_not_counted(cluster, monkeypatch):
    workers, warnings, finished = cluster.add_workers(2), [], []
    Sweep(Grid(["ba,6"], seeds=2, traffic=False), "warm").run(cluster.address)  # loading fairmeter silences them too
    monkeypatch.setattr(_cluster, "HEARTBEAT_TIMEOUT", 2.0)

    def on_finished(cell):
        finished.append(cell["cell"])
        if "sleepy" in cell["options"]:
            for worker in workers:
                worker.send_signal(signal.SIGCONT)

    sweep = Sweep(Grid(["ring,3"], ["moody.py"], {"moody.py": {"mood": ["sleepy", *"ab"]}}, traffic=False), "out")
    sweep.run(cluster.address, finished=on_finished, warn=warnings.append)
    assert [cell["status"] for cell in sweep.cells()] == ["valid"] * 3 and len(finished) == len(set(finished)) == 3
    assert any("its cell will run elsewhere" in text for text in warnings)

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9

    # One is stopped before it is probed, and the other is paused by Dask, as for want of memory.
    with Client(cluster.address, set_as_default=False) as client:
        pids = client.run(os.getpid)
        client.run(pause, workers=[worker for worker, pid in pids.items() if pid == workers[1].pid])
    workers[0].send_signal(signal.SIGSTOP)
    monkeypatch.setattr(_cluster, "NO_WORKER_TIMEOUT", 1.0)
    with pytest.raises(RunError, match=f"paused or not answering: {', '.join(sorted(pids))}"):
        Sweep(Grid(["ring,4"], traffic=False), "out").run(cluster.address)

    monkeypatch.setattr(_cluster, "SCHEDULER_TIMEOUT", 0.5)
    monkeypatch.setattr(_cluster, "CLOSE_TIMEOUT", 0.5)
    with pytest.raises(RunError, match="lost the scheduler"):
        Sweep(Grid(["ring,4"], traffic=False), "out").run(
            cluster.address, warn=lambda _: cluster.scheduler.send_signal(signal.SIGSTOP)
        )


def test_of_two_answers_to_one_cell_only_the_first_counts():
    client, first, late = MagicMock(), Future(), Future()
    first.set_result(Reply("first"))
    late.set_result(Reply("late"))
    dispatcher = _cluster._Dispatcher(client, {}, 1, print)
    dispatcher._unanswered, dispatcher._running = {"cell", "other"}, {"a": ("cell", first), "b": ("cell", late)}
    assert list(dispatcher._collect()) == [("cell", Reply("first"))] and not dispatcher._running


def test_a_cluster_that_cannot_work_says_why(cluster, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [caplog.handler])
    sweep = Sweep(Grid(["ring,3"], traffic=False), "out")
    with monkeypatch.context() as patch, pytest.raises(RunError, match="has had no worker"):
        patch.setattr(_cluster, "NO_WORKER_TIMEOUT", 0.1)
        sweep.run(cluster.address)

    older = tmp_path / "older" / "fairmeter-0.0.1.dist-info"
    older.mkdir(parents=True)
    (older / "METADATA").write_text("Name: fairmeter\nVersion: 0.0.1\n")
    cluster.add_workers(1, PYTHONPATH=str(older.parent))
    with pytest.raises(PrerequisiteError, match=r"it has fairmeter 0\.0\.1.* but the sweep needs fairmeter"):
        sweep.run(cluster.address)

    with pytest.raises(RunError, match="lost the scheduler"):
        monkeypatch.setattr(_cluster._Dispatcher, "_wait_for_workers", lambda _: None)
        sweep.run(cluster.address, warn=lambda _: cluster.scheduler.kill())
    assert sweep.cells()[0]["status"] == "pending"
    assert "Traceback" not in caplog.text


def test_an_unreachable_scheduler_is_a_missing_prerequisite(tmp_path, monkeypatch):
    monkeypatch.setattr(_cluster, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as unlistening, pytest.raises(PrerequisiteError, match="cannot reach a scheduler"):
        unlistening.bind(("127.0.0.1", 0))
        Sweep(Grid(["ring,3"], traffic=False), tmp_path).run(f"tcp://127.0.0.1:{unlistening.getsockname()[1]}")


def test_a_machine_has_as_many_slots_as_asked_for():
    def refuse():
        raise BlockingIOError

    with experiment_slot(1, lambda: None):
        with pytest.raises(BlockingIOError), experiment_slot(1, refuse):
            pass
        with experiment_slot(2, refuse), pytest.raises(BlockingIOError), experiment_slot(2, refuse):
            pass


def test_a_stopped_holder_does_not_keep_the_machine():
    script = (
        "from fairmeter.lab.sweep._job import experiment_slot\n"
        "with experiment_slot(1, lambda: None): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        waits = []
        try:
            with experiment_slot(1, lambda: waits.append(holder.send_signal(signal.SIGSTOP))):
                assert waits
        finally:
            holder.kill()
