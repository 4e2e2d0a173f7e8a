"""`--kernel`: which kernel is taken, and that a guest feels like the host."""

import os
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import command

from fairmeter import InputError, PrerequisiteError
from fairmeter.cli import main
from fairmeter.cli.mn_plugin._needs import needs_of, needs_of_topology, output_folders
from fairmeter.lab._machine import _kernels, choose_kernel, congestion_control, impairment

DELAYED = {
    "topology": {"links": [{"from": "a", "to": "b", "capacity": 30, "delay": "15ms"}]},
    "flows": [{"src": "a", "dst": "b", "protocol": "tcp", "weight": weight} for weight in (1, 2)],
}
OWN_POLICY = "from fairmeter.plugins.maxmin import MaxMin\nclass Mine(MaxMin): pass\n"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bare_host(monkeypatch):
    """A host that can run a lab, and has nothing more."""
    monkeypatch.setattr(_kernels, "_host_has", lambda _: False)
    monkeypatch.setattr(_kernels, "require_prerequisites", lambda guest: None)


@pytest.mark.needs_guest
def test_auto_takes_a_guest_only_for_what_it_cures(bare_host):
    assert choose_kernel("auto", []) == (False, "kernel: the host's, which has all that this run needs")
    assert choose_kernel("auto", [impairment("loss")]).guest
    assert "the host lacks the congestion control vegas" in choose_kernel("auto", [congestion_control("vegas")]).reason
    unknown = choose_kernel("auto", [congestion_control("nosuch")])
    assert not unknown.guest and unknown.reason.endswith("so does the guest")
    assert choose_kernel("host", [impairment("loss")]) == (False, "")
    assert choose_kernel("guest") == (True, "")
    with pytest.raises(InputError, match="must be auto, host or guest"):
        choose_kernel("qemu")


def test_without_a_guest_auto_stays_and_names_the_cure(bare_host, monkeypatch):
    monkeypatch.setattr(_kernels, "find_image", lambda: None)
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(["", "", "", "", "x86_64"]))
    kernel = choose_kernel("auto", [impairment("delay")])
    assert not kernel.guest and "apt install user-mode-linux" in kernel.reason
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(["", "", "", "", "aarch64"]))
    with pytest.raises(PrerequisiteError, match="no guest kernel for aarch64"):
        choose_kernel("guest")
    assert CliRunner().invoke(main, ["mn", "--kernel", "guest"]).exit_code == 2


@pytest.mark.parametrize(
    ("text", "needed"),
    [
        ("net.addLink(a, b, bw=10, delay='5ms', loss = 2)", ["netem, for the links' delay and loss"]),
        ('options = {"jitter": wobble}', ["netem, for the links' jitter"]),
        ("net.addLink(a, b, delay='0.5ms')", ["netem, for the links' delay"]),
        ("net.addLink(a, b, delay='0ms', loss=0, jitter= None)\n# delay='5ms'\nif loss == 1: pass", []),
    ],
)
def test_a_scripts_needs_are_read_from_its_text(text, needed):
    Path("net.py").write_text(text)
    for arguments in (["net.py"], ["--custom=other.py,net.py", "--topo", "mine"]):
        assert [need.name for need in needs_of(arguments)] == needed


def test_a_tables_delays_are_a_need():
    Path("far.csv").write_text("from,to,capacity,delay\na,b,10,5ms\n")
    Path("near.csv").write_text("from,to,capacity\na,b,10\n")
    assert [need.module for need in needs_of_topology(["--topo", "far.csv"])] == ["sch_netem"]
    assert needs_of_topology(["--topo", "near.csv"]) == needs_of_topology(["--topo", "linear,3"]) == []


def test_mns_needs_and_outputs_are_read_from_its_arguments():
    arguments = ["--link", "tc,bw=5,delay=2ms", "--controller=fairmeter,congestion=bbr", "--test", "fairmeter,3,out=/o"]
    assert [need.module for need in needs_of(arguments)] == ["sch_netem", "tcp_bbr"]
    assert output_folders(arguments) == ["/o"]


@pytest.mark.lab
@pytest.mark.needs_guest
def test_doctor_boots_the_guest_and_shows_its_limit():
    done = command("doctor", "--kernel", "guest")
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"ok +guest kernel \d.*\nok +limit of the guest's kernel datapath: [\d,]+ packets", done.stdout)
