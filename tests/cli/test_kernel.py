"""`--kernel`: which kernel is taken, and that a guest feels like the host."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path
from statistics import quantiles

import pytest
from click.testing import CliRunner
from pytest import approx
from support import FAIRMETER, command, descendants, is_running, one_link, stop_the_guest
from terminal import terminal

from fairmeter import Event, InputError, PrerequisiteError, Result
from fairmeter.cli import main
from fairmeter.lab import Experiment, Settings
from fairmeter.lab._guest import _cache
from fairmeter.lab._machine import _kernels
from fairmeter.lab._machine._kernels import Kernel, choose_kernel, congestion_need, netem_need
from fairmeter.lab.mn._plugin._options import parse_command_line
from fairmeter.lab.mn._plugin._session import argument_needs, link_needs, output_folders

DELAYED = {
    "topology": {"links": [{"from": "a", "to": "b", "capacity": 30, "delay": "15ms"}]},
    "flows": [{"src": "a", "dst": "b", "protocol": "tcp", "weight": weight} for weight in (1, 2)],
}
USER_POLICY = "from fairmeter.plugins.maxmin import MaxMin\nclass Mine(MaxMin): pass\n"
SCRIPT = """
import os
from mininet.link import TCLink
from mininet.net import Mininet
{before}
net = Mininet(link=TCLink)
net.addController("c0")
s1, h1, h2 = net.addSwitch("s1"), net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1, bw=10, {params})
net.addLink(h2, s1, bw=10)
net.start()
{after}
print("on", os.uname().release)
net.stop()
"""


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bare_host(monkeypatch):
    """A host that can run a lab, and has nothing more."""
    monkeypatch.setattr(_kernels, "_host_has", lambda _: False)
    monkeypatch.setattr(_kernels, "require_prerequisites", lambda guest: None)


@pytest.mark.needs_guest
def test_auto_takes_a_guest_only_for_what_it_provides(bare_host):
    assert choose_kernel("auto", []) == Kernel(False, "kernel: the host's, which has all that this run needs")
    assert choose_kernel("auto", [netem_need("loss")]).guest
    assert "the host lacks the congestion control vegas" in choose_kernel("auto", [congestion_need("vegas")]).reason
    unknown = choose_kernel("auto", [congestion_need("nosuch")])
    assert not unknown.guest and unknown.reason.endswith("so does the guest")
    assert choose_kernel("host", [netem_need("loss")]) == Kernel()
    assert choose_kernel("guest") == Kernel(guest=True)
    with pytest.raises(InputError, match="must be auto, host or guest"):
        choose_kernel("qemu")


def test_without_a_guest_auto_stays_and_names_the_remedy(bare_host, monkeypatch):
    monkeypatch.setattr(_cache, "_candidates", list)
    monkeypatch.setattr(_cache, "_named_file", lambda _: None)
    monkeypatch.setattr(_cache, "_sources", list)
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(["", "", "", "", "x86_64"]))
    kernel = choose_kernel("auto", [netem_need("delay")])
    assert not kernel.guest and "apt install linux-source" in kernel.reason
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(["", "", "", "", "aarch64"]))
    with pytest.raises(PrerequisiteError, match="no guest kernel for aarch64"):
        choose_kernel("guest")
    with pytest.raises(PrerequisiteError, match=r"no guest kernel for aarch64.*--scale"):
        choose_kernel("auto", clock="virtual")
    assert CliRunner().invoke(main, ["mn", "--kernel", "guest"]).exit_code == 2


@pytest.mark.parametrize(
    ("params", "needed"),
    [
        ({"bw": 10, "delay": "5ms", "loss": 2}, ["netem, for the links' delay and loss"]),
        ({"jitter": 100}, ["netem, for the links' jitter"]),
        ({"delay": "0.5ms"}, ["netem, for the links' delay"]),
        ({"delay": "0ms", "loss": 0, "jitter": None}, []),
    ],
)
def test_a_links_needs_follow_from_its_parameters(params, needed):
    assert [need.name for need in link_needs(params)] == needed


def test_mns_needs_and_outputs_are_read_from_its_arguments():
    arguments = ["--link", "tc,bw=5,delay=2ms", "--controller=fairmeter,congestion=bbr", "--test", "fairmeter,3,out=/o"]
    command_line = parse_command_line(arguments)
    assert [need.module for need in argument_needs(command_line)] == ["sch_netem", "tcp_bbr"]
    assert output_folders(command_line) == ["/o"]


@pytest.fixture
def host_without_netem():
    if netem_need("delay").is_met_by_host():
        pytest.skip("this kernel has netem, so no guest is needed")


def run_script(before="", params="", after="", kernel="auto"):
    Path("net.py").write_text(SCRIPT.format(before=before, params=params, after=after))
    return command("mn", "--kernel", kernel, "net.py", input="")


@pytest.mark.lab
def test_a_script_that_only_speaks_of_loss_stays_on_the_host():
    done = run_script(after="loss = net.pingAll()")
    assert done.returncode == 0, done.stderr
    assert "kernel:" not in done.stderr
    assert f"on {os.uname().release}\n" in done.stdout


@pytest.mark.lab
@pytest.mark.needs_guest
def test_a_script_starts_again_in_a_guest_at_its_first_delay(host_without_netem):
    done = run_script(params="**{'de' + 'lay': '20ms'}", after="print(h1.cmd('ping -c3 -i0.2', h2.IP()))")
    assert done.returncode == 0, done.stderr
    assert "kernel: a guest, since the host lacks netem, for the links' delay; starting again" in done.stderr
    assert float(re.search(r"mdev = ([\d.]+)/", done.stdout)[1]) >= 40
    assert done.stdout.count("on ") == 1


@pytest.mark.lab
@pytest.mark.needs_guest
def test_a_tables_delays_take_mn_to_a_guest(host_without_netem):
    Path("far.csv").write_text("from,to,capacity,delay\na,b,10,5ms\n")
    done = command("mn", "--topo", "far.csv", "--test", "none")
    assert done.returncode == 0, done.stderr
    assert "kernel: a guest, since the host lacks netem" in done.stderr
    assert "no netem" not in done.stderr


@pytest.mark.lab
@pytest.mark.needs_guest
@pytest.mark.parametrize(
    ("parts", "obstacle"),
    [
        ({"before": "open('log', 'a').close()", "params": "delay='5ms'"}, "written to log"),
        ({"before": "os.system('true')", "params": "loss=1"}, "called os.system"),
        ({"after": "h1.intf().config(delay='5ms')"}, "started a network"),
    ],
)
def test_a_script_that_cannot_safely_start_again_is_stopped(host_without_netem, parts, obstacle):
    done = run_script(**parts)
    assert done.returncode == 2
    assert re.search(f"error: .*has already {obstacle}.*--kernel guest`\n$", done.stderr), done.stderr
    assert not done.stdout


@pytest.mark.lab
@pytest.mark.parametrize("parts", [{"params": "delay='5ms'"}, {"after": "s1.intf('s1-eth1').config(delay='5ms')"}])
def test_a_delay_that_the_chosen_kernel_cannot_apply_is_warned_of(host_without_netem, parts):
    done = run_script(**parts, kernel="host")
    assert done.returncode == 0, done.stderr
    assert re.search("warning: .*netem", done.stderr), done.stderr


@pytest.mark.lab
def test_measure_refuses_links_that_lack_their_delay(host_without_netem):
    done = command("mn", "--kernel", "host", "--link", "tc,bw=10,delay=5ms", "--test", "fairmeter,1,out=out")
    assert done.returncode != 0 and not Path("out/result.json").exists()
    assert re.search("error: .*no netem.*nothing is measured", done.stderr), done.stderr


@pytest.mark.lab
@pytest.mark.needs_guest
def test_tcp_over_a_delay_in_real_time_finds_its_kernel_and_a_stop_keeps_what_was_measured():
    Path("delayed.json").write_text(json.dumps(DELAYED))
    Path("mine.py").write_text(USER_POLICY)
    arguments = [FAIRMETER, "run", "delayed.json", "--policy", "mine.py", "--duration", "40", "--out", "out"]
    arguments += ["--clock", "real"]
    environment = {**os.environ, "SUDO_UID": "4321", "SUDO_GID": "4321"}
    run = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=environment)
    progress = ""
    while not re.search(r"^[6-9] of 40 s", progress, re.M):
        line = run.stderr.readline()
        assert line, progress
        progress += line
    lab = descendants(run.pid)
    run.send_signal(signal.SIGINT)
    assert run.wait(20) == 130
    assert not any(map(is_running, lab))

    result = Result.load("out")
    assert result.partial
    # How exact TCP is in a guest in real time depends on the host. The tests in virtual time check the rates.
    assert result.valid or "--clock virtual" in result.problems[0], result.problems
    assert 0 < result.flows[0].measured_mbps < result.flows[1].measured_mbps
    assert (result.scale, result.environment["datapath"]) == (1, "kernel")
    assert result.environment["guest"] == ("kernel: a guest, since the host lacks netem" in progress)
    assert result.environment["host_kernel"] == os.uname().release
    assert result.environment["packet_limit"] > 1000
    assert not any("netem" in note for note in result.notes)
    assert Path("out/result.json").stat().st_uid == 4321


@pytest.mark.lab
@pytest.mark.needs_guest
def test_an_overloaded_guest_is_not_valid():
    """First the host keeps it waiting, under TCP, which loses nothing and just slows. Then it has too much to do."""
    events = [Event(4, link=("a", "b"), capacity=3000)]
    scenario = one_link({"protocol": "tcp"}, capacity=10, events=events)
    with Experiment(scenario, Settings(duration=7), kernel="guest", clock="real") as experiment:
        assert "more than this machine can emulate" in experiment.warnings[-1]
        stop_the_guest(experiment)
        result = experiment.finish()
    assert not result.valid
    assert any("the guest kernel stood still" in text for text in result.problems)
    assert any(
        re.search("to 7.0 s: .*(CPUs were saturated|beyond what this machine)", text) for text in result.problems
    )


@pytest.mark.lab
@pytest.mark.needs_guest
def test_the_mn_prompt_in_a_guest_with_jitter_and_loss():
    network = "--topo", "linear,2", "--link", "tc,bw=2,delay=5ms,jitter=2ms"
    with terminal("--kernel", "guest", "--twait", "20", "--overdrive", "1.5", *network) as (process, press):
        press("")
        assert "Waiting for switches" in press("wait\n")
        assert "system@ovs-system" in press("sh ovs-appctl dpif/show\n")
        assert " 0% dropped" in press("pinga\t\n")
        shown = press("h1 ping -i 0.05 h2\n", until="icmp_seq=30 ")
        assert "packets transmitted" in press("\x03")
        low, middle, high = quantiles(map(float, re.findall(r"time=([\d.]+) ms", shown)), n=4)
        assert middle == approx(30, abs=3) and high - low > 1

        press("flow add h1 h2 demand=1\n")
        assert "The measurement is valid" in press("measure 4 out=kept\n")
        assert Result.load("kept").flows[0].measured_mbps == approx(1, rel=0.02)

        press("py h2.intf().config(bw=2, loss=30)\n")
        assert 10 < float(re.search(r"([\d.]+)% packet loss", press("h1 ping -qc 200 -i 0.005 -W 0.2 h2\n"))[1]) < 50
        lab = descendants(process.pid)
        press("exit\n", until="completed")
        assert process.wait() == 0
        assert not any(map(is_running, lab))


@pytest.mark.lab
@pytest.mark.needs_guest
def test_doctor_boots_the_guest_and_shows_its_limit():
    done = command("doctor", "--kernel", "guest")
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"ok +guest kernel \d.*\nok +limit of the guest's kernel datapath: [\d,]+ packets", done.stdout)
