"""What the machine carries is measured once, and decides the scale and the source."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest
from fake_machine import use_machine
from support import EXAMPLES, command, one_link

from fairmeter import Result
from fairmeter._planned import planned_result
from fairmeter.lab import Settings
from fairmeter.lab._machine import _calibration, _environment
from fairmeter.lab._machine._calibration import Machine, calibrate
from fairmeter.lab._machine._kernels import Kernel
from fairmeter.lab._planning import plan_run
from fairmeter.lab.sweep import Grid, Sweep, _job
from fairmeter.topos import load_scenario

ABILENE = load_scenario(EXAMPLES / "abilene.yaml")


@pytest.fixture
def floods(tmp_path, monkeypatch):
    """Replace the lab that is flooded, and return the list of datapaths that it is asked to measure."""
    datapaths = []

    class FakeLab:
        def __init__(self, *_):
            self.close = lambda: None

        def call(self, _, datapath):
            datapaths.append(datapath)
            return 123_456 * len(datapaths)

    monkeypatch.setattr(_calibration, "Child", FakeLab)
    monkeypatch.setattr(_calibration, "_is_quiet", lambda: True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return datapaths


def limit(kernel, datapath, **options):
    _calibration._packet_limit.cache_clear()  # as in a new process
    return calibrate(kernel, datapath, **options).packet_limit


def test_each_kernel_and_datapath_is_measured_once(floods, tmp_path):
    kinds = (Kernel(), "user"), (Kernel(), "kernel"), (Kernel(guest=True), "auto")
    first = [limit(*kind) for kind in kinds]
    assert first == [86_000, 120_000, 260_000] == [limit(*kind) for kind in kinds]
    assert floods == ["user", "kernel", "kernel"]
    assert limit(*kinds[0], afresh=True) == limit(*kinds[0]) == 350_000
    for damage in "", "4", '{"limit": -4, "quiet": true}':
        next(tmp_path.glob("fairmeter/*host-user*")).write_text(damage)
        assert limit(*kinds[0]) > 350_000


def test_a_figure_from_a_busy_machine_is_kept_until_it_is_quiet(floods, monkeypatch):
    figures = []
    for quiet in (False, False, True, True, False):
        monkeypatch.setattr(_calibration, "_is_quiet", lambda quiet=quiet: quiet)
        figures.append(limit(Kernel(), "user"))
    assert figures == [86_000, 86_000, 170_000, 170_000, 170_000]


def test_a_cache_that_cannot_be_written_is_no_error(floods, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    assert calibrate(Kernel(), "user") == calibrate(Kernel(), "user")
    assert len(floods) == 1


def test_the_scale_is_round_and_follows_the_limit():
    backbone = replace(ABILENE, network=replace(ABILENE.network.scaled(100), scale=1))
    limits = 22_000, 23_000, 70_000, 700_000
    scales = [plan_run(backbone, Settings(), Machine(packets)).settings.scale for packets in limits]
    assert scales[0] == scales[1] < scales[2] < scales[3]
    assert all(f"{scale:e}".startswith(("1.000000", "2.000000", "5.000000")) for scale in scales)


def test_slow_tcp_flows_count_for_more_than_fast_ones():
    machine, tcp = Machine(15_000), {"protocol": "tcp"}
    assert not plan_run(one_link(*[tcp] * 4, capacity=15), Settings(), machine).strain
    assert plan_run(one_link(*[tcp] * 40, capacity=15), Settings(), machine).strain == "these rates"


def test_many_flows_in_a_guest_send_fewer_packets_for_longer():
    guest = Machine(15_000, 1, guest=True)
    chosen, stated = (plan_run(ABILENE, Settings(duration=seconds, overdrive=1.5), guest) for seconds in (None, 10))
    assert (chosen.settings.duration, stated.settings.duration) == (20, 10)
    assert min(plan.frame for plan in chosen.flow_plans) > 1.5 * min(plan.frame for plan in stated.flow_plans)
    assert plan_run(ABILENE, Settings(), Machine()).settings.duration == 10


def test_a_sweep_resumes_at_its_own_scale_when_the_limit_has_changed(tmp_path, monkeypatch):
    def result(job, *_):
        return planned_result(job.scenario).model_copy(update={"scale": job.settings.scale})

    def sweep(packets, seeds):
        use_machine(monkeypatch, Machine(packets))
        return Sweep(Grid([str(EXAMPLES / "abilene.yaml")], seeds=seeds), tmp_path)

    monkeypatch.setattr(_job, "_result", result)
    sweep(30_000, seeds=1).run()
    resumed = sweep(300_000, seeds=2)
    assert [cell["status"] == "valid" for cell in resumed.cells()] == [True, False]
    resumed.run()
    (scale,) = {Result.load(path).scale for path in tmp_path.glob("cells/*")}
    assert scale < 1


@pytest.mark.parametrize(
    ("version", "spins"), [("3.9", False), ("3.1.6", False), ("3.16", True), ("3.17.1", True), ("3.18", False)]
)
def test_the_iperf3_versions_that_spin(monkeypatch, version, spins):
    monkeypatch.setattr(_environment, "version_of", lambda _: version)
    assert _environment.iperf_spins() == spins


def test_auto_avoids_an_iperf3_that_spins_or_is_in_a_guest():
    udp, tcp, spinning = one_link({}), one_link({"protocol": "tcp"}), Machine(iperf_spins=True)
    assert plan_run(udp, Settings(), Machine()).settings.source == "iperf3"
    assert plan_run(udp, Settings(), spinning).settings.source == "builtin"
    assert plan_run(tcp, Settings(), spinning).settings.source == "iperf3"  # which does not pace TCP
    assert plan_run(tcp, Settings(), Machine(cpus=1, guest=True)).settings.source == "builtin"
    assert "3.16 to 3.17.1" in plan_run(udp, Settings(source="iperf3"), spinning).scenario.warnings[0]


@pytest.mark.lab
def test_doctor_measures_the_limit_and_tells_of_such_an_iperf3(tmp_path):
    (tmp_path / "iperf3").write_text("#!/bin/sh\necho 'iperf 3.16 (cJSON 1.7.15)'\n")
    (tmp_path / "iperf3").chmod(0o755)
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "XDG_CACHE_HOME": str(tmp_path)}
    done = command("doctor", "--kernel", "host", env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "3.16 takes a whole CPU" in done.stdout
    (stored,) = (json.loads(path.read_text())["limit"] for path in tmp_path.glob("fairmeter/*"))
    assert stored > 1000 and f"{stored:,} packets a second" in done.stdout


FLOOD_ONE_DATAGRAM = """
import socket, time
from fairmeter.lab._machine import _calibration
from fairmeter.system import tc
_calibration._build_network("kernel")
socket.socket(type=socket.SOCK_DGRAM).sendto(bytes(1000), (_calibration._SENDERS_PEER, 9))
time.sleep(0.1)
print(tc.batch(["qdisc show dev s2-out"]), tc.Tc().queues()["s2-out", 0x10].sent_packets)
"""


@pytest.mark.guest
def test_the_flood_passes_netem_and_the_flows_queue_as_a_runs_packets_do():
    arguments = ["unshare", "--net", sys.executable, "-c", FLOOD_ONE_DATAGRAM]
    output = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
    assert "netem" in output and int(output.split()[-1]) >= 1
