"""The app on Ryu 4.34, under Ryu's own manager, with real switches."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from deployment import CONFIG, Deployment
from pytest import approx
from support import FAIRMETER, triangle, wait_for

from fairmeter import PrerequisiteError
from fairmeter.controller._supervisor import EngineProcess
from fairmeter.lab import Experiment, Settings

WITNESS = str(Path(__file__).with_name("witness.py"))
MANAGER = FAIRMETER.with_name("ryu-manager")
APP = "fairmeter.controller.ryu"


def witnessed(folder):
    """Return the apps and frameworks that the witness policy found in its process."""
    return json.loads((folder / "seen").read_text())


@pytest.mark.both_kernels
def test_ryu_enforces_rates_through_a_link_failure(tmp_path):
    flows = {"offer": 8}, {"offer": 8, "dst": "c", "weight": 2}
    scenario = triangle(*flows, policy=WITNESS, options={WITNESS: {"folder": str(tmp_path)}})
    with Experiment(scenario, Settings(duration=8, headroom=0.05, resolution=0.5, runtime="ryu")) as experiment:
        experiment.wait_until(3.5)
        experiment.link_down("a", "b")
        result = experiment.finish()
    assert result.valid, result.problems

    def received(start, end):
        windows = ([rate for time, rate in flow.series if start < time <= end] for flow in result.flows)
        return [sum(rates) / len(rates) for rates in windows]

    assert received(1, 3) == approx([5.7, 5.7], rel=0.03)
    assert received(5.5, 7.5) == approx([1.9, 3.8], rel=0.03)
    assert witnessed(tmp_path) == {"apps": ["FairmeterApp", "ofp_event"], "frameworks": ["ryu.cmd.manager"]}
    versions = result.environment["versions"]
    assert (result.environment["runtime"], versions["ryu"], "os-ken" in versions) == ("ryu", "4.34", False)


@pytest.mark.lab
def test_the_service_under_a_plain_ryu_manager_beside_another_app(tmp_path):
    def ask_rest_app(path):
        """Ask Ryu's own REST app, which asks the switches."""
        return net.ask("GET", f"/stats/{path}", None, None, 8081)[1]

    def meters():
        return sorted(meter["bands"][0]["rate"] for meter in ask_rest_app("meterconfig/1")["1"])

    config = tmp_path / "net.yaml"
    text = CONFIG.replace("policy: maxmin", f"policy: {WITNESS}\noptions: {{{WITNESS}: {{folder: {tmp_path}}}}}")
    config.write_text(text)
    line = f'FAIRMETER_CONFIG="$0" exec {MANAGER} --wsapi-port 8081 {APP} ryu.app.ofctl_rest'
    with closing(Deployment()) as net, ThreadPoolExecutor() as pool:
        net.start(config, None, None, ["sh", "-c", line])
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert "s1" in net.ask("GET", "/allocation")[1]["flows"][0]["explanation"]  # from the manager's own child
        assert not (tmp_path / "seen").exists()  # the policy never ran in the manager
        listening = {row.split()[3] for row in net.run("ss -Hltn").splitlines()}
        assert listening == {"127.0.0.1:6653", "127.0.0.1:8080", "127.0.0.1:8081"}

        (tmp_path / "spin").touch()
        write = pool.submit(net.ask, "POST", "/flows", {"name": "video", "src": "h2", "dst": "h3", "weight": 2})
        wait_for((tmp_path / "spinning").exists)
        assert meters() == [9900] and not write.done()  # the channel works while the policy computes
        (tmp_path / "spin").unlink()
        assert write.result()[0] == 201 and meters() == [3300, 6600]

        config.write_text(text.replace("capacity: 10", "capacity: 20"))
        net.reload()
        assert meters() == [6600, 13200]
        net.point("s2", "tcp:127.0.0.1:6654")
        wait_for(lambda: net.ask("GET", "/health")[1]["away"] == ["s2"])
        assert net.stop(signal.SIGTERM) == 0
        assert "Traceback" not in net.log()


@pytest.mark.parametrize(
    ("options", "cause"),
    [([], "missing.yaml"), (["--ofp-tcp-listen-port", "6633"], "--ofp-tcp-listen-port: fairmeter's configuration")],
)
def test_ryu_manager_ends_on_bad_input(tmp_path, options, cause):
    environment = {**os.environ, "FAIRMETER_CONFIG": "missing.yaml"}
    done = subprocess.run([MANAGER, *options, APP], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr, done.stderr


def test_a_missing_ryu_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "ryu", None)
    with pytest.raises(PrerequisiteError, match="scripts/setup --ryu"):
        EngineProcess(6653, "ryu")
