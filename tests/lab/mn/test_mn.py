"""The plugin under the real `mn`, which only ever runs in private namespaces."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import pytest
from support import FAIRMETER, ROOT, command, descendants, is_running, read_or_nothing, wait_for
from terminal import terminal

from fairmeter import FlowResult, InputError, Result
from fairmeter.lab import Settings
from fairmeter.lab.mn._plugin._options import parse_command_line, parse_keys
from fairmeter.lab.mn._plugin._prompt import enforcement_failure

CUSTOM_TOPOLOGY = """
from mininet.cli import CLI
from mininet.net import Mininet
from mininet.topo import Topo

class Triangle(Topo):
    def build(self):
        a, b, c = map(self.addSwitch, ["s1x1", "s1x2", "edge"])
        for one, other, bw in (a, b, 6), (a, c, 3), (c, b, 3):
            self.addLink(one, other, bw=bw)
        self.addLink(self.addHost("h1"), a)
        self.addLink(self.addHost("h2"), b)

topos = {"mine": Triangle}
"""
# Plain mn may delete files in /tmp, so it gets its own, with the checkout put back if it is there.
PRIVATE_TMP = """
import os, subprocess, sys
kept = {folder: os.open(folder, os.O_PATH) for folder in sys.argv[2:] if folder.startswith("/tmp/")}
subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/tmp"], check=True)
for folder, handle in kept.items():
    os.makedirs(folder, exist_ok=True)
    subprocess.run(["mount", "--no-canonicalize", "--bind", f"/proc/{os.getpid()}/fd/{handle}", folder], check=True)
sys.exit(subprocess.run(sys.argv[1], shell=True).returncode)
"""


@pytest.fixture(autouse=True)
def private_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{FAIRMETER.parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)


def senders(process):
    return [pid for pid in descendants(process.pid) if read_or_nothing(f"/proc/{pid}/comm") == "iperf3\n"]


def test_every_setting_is_a_key():
    settings = Settings(duration=3, headroom=0.1, scale=2, resolution=1, enforce="lend", overdrive=1.5)
    keys = {key: str(value).lower() for key, value in asdict(settings).items() if key != "control_delay"}
    assert parse_keys(keys).settings == settings


def test_a_history_that_cannot_be_saved_is_no_traceback(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "gone"))
    script = "from fairmeter.lab.mn._plugin._prompt import FairmeterCLI; FairmeterCLI.initReadline()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.lab
def test_pingall_on_a_torus_drops_nothing():
    done = command("mn", "--topo", "torus,3,3", "--link", "tc,bw=10", "--test", "pingall")
    assert done.returncode == 0, done.stderr
    assert "0% dropped (72/72 received)" in done.stderr


@pytest.mark.lab
def test_a_session_at_the_prompt(tmp_path):
    (tmp_path / "mine.py").write_text(CUSTOM_TOPOLOGY)
    with terminal("--custom", "mine.py", "--topo", "mine", "--link", "tc") as (process, press):
        assert "no flows" in press("")
        assert "flow add SRC DST" in press("help flow\n")
        assert "error: flow h1-h9: no host is called h9" in press("flow add h1 h9\n")
        press("flow add h1 h2\n")
        assert re.search(r"h1-h2:udp:5201 .* 1\.980", press("flow a\t h1 \t protocol=u\t port=5201 weight=0.5\n"))

        # A program of the user's own sends 4 Mbit/s into the narrower flow.
        press("h2 iperf3 -s -1 -D; until ss -ltn | grep -q 5201; do :; done\n")
        shown = press("h1 iperf3 -c h2 -u -b 4M -l 1000 -t 2 -f k\n")
        goodput = float(re.search(r"(\d+) Kbits/sec.*receiver", shown)[1])
        assert goodput == pytest.approx(1980 * 1000 / 1042 * 1.05, rel=0.1)  # the bucket starts with 0.1 s
        passed, dropped = re.search(r"udp:5201 +s1x1 +\d+ +1\.980 +(\S+) +(\S+)", press("meters\n")).groups()
        assert min(int(count.replace(",", "")) for count in (passed, dropped)) > 400_000

        press("flow remove h1-h2:\t\n")
        assert "One connection takes one path" in press("policy maxmin-m\t\n")
        assert re.search(r"h1-h2 .* 2\.970 +s1x1 edge s1x2", press("link s1x1 s1x2 down\n"))

        press("measure 600\n", until="measuring")
        wait_for(lambda: len(senders(process)) == 2)
        assert "Interrupt" in press("\x03")
        assert not senders(process)
        assert "The measurement is valid" in press("measure 3 out=kept\n")
        assert Result.load(tmp_path / "kept").flows[0].measured_mbps == pytest.approx(2.97, rel=0.02)
        assert " 0% dropped" in press("pingall\n")
        press("flow clear\n")  # Mininet's own iperf, as best effort over the 3 Mbit/s detour
        assert 2 < float(re.search(r"Results: \['([\d.]+) Mbits", press("py net.iperf(seconds=1)\n"))[1]) < 3.6

        lab = descendants(process.pid)
        press("exit\n", until="completed")
        assert process.wait() == 0
        assert not any(map(is_running, lab))


@pytest.mark.lab
def test_debians_mn_says_how_to_fix_it_and_the_fix_works(tmp_path):
    def shell(line):
        return command("mn", "private_tmp.py", line, ROOT, FAIRMETER.parent.parent)

    (tmp_path / "private_tmp.py").write_text(PRIVATE_TMP)
    (tmp_path / "debian").mkdir()
    (tmp_path / "debian" / "mininet").symlink_to("/usr/lib/python3/dist-packages/mininet")
    plugin_options = '--custom "$(fairmeter plugin-path)" --switch fairmeter --controller fairmeter,policy=tokens'
    refused = shell(f"/usr/bin/mn {plugin_options} --topo tree,2,2 --link tc,bw=4 --test fairmeter,3,out=out")
    assert refused.returncode == 2
    assert "Traceback" not in refused.stderr
    fix = re.search(r"sudo (.*)", refused.stderr)[1]

    # Debian's library too, in place of PyPI's. The working folder outlives the mount over /tmp.
    done = shell(f"export PYTHONPATH=/run/debian; cp -a debian /run; /usr/bin/mn --version; mn --version; {fix}")
    assert done.stderr.split()[0] == done.stderr.split()[1]
    assert done.returncode == 0, done.stderr
    assert "The enforcement check passed" in done.stdout
    result = Result.load(tmp_path / "out")
    assert (result.policy, len(result.flows)) == ("tokens", 12)


@pytest.mark.lab
@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--topo nonsense", 2, "Invalid topo name"),
        ("--controller fairmeter,policy=tokns", 2, "did you mean tokens?"),
        ("--topo dumbbell,1 --controller fairmeter,none --test fairmeter,1", 1, "the enforcement check failed"),
    ],
)
def test_failure_sets_the_exit_status_and_spares_the_users_files(arguments, status, message):
    with tempfile.NamedTemporaryFile(dir="/tmp", suffix=".log") as log:
        done = command("mn", *arguments.split())
        assert Path(log.name).exists()
    assert done.returncode == status
    assert message in done.stderr
    assert "Traceback" not in done.stderr and "Removing" not in done.stderr


@pytest.mark.lab
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_signal_ends_the_whole_lab(tmp_path, number, status):
    (tmp_path / "idle.py").write_text("import signal\nprint('ready', flush=True)\nwhile True: signal.pause()")
    with subprocess.Popen([FAIRMETER, "mn", "idle.py"], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        lab = descendants(process.pid)
        process.send_signal(number)
        assert process.wait() == status
    wait_for(lambda: not any(map(is_running, lab)))


@pytest.mark.parametrize(
    ("allocated", "measured", "valid", "passes"),
    [(5, 4.95, True, True), (5, 5.2, True, False), (5, 4.8, True, False), (0, 0.05, True, False), (5, 5, False, False)],
)
def test_the_check_passes_only_what_was_enforced(allocated, measured, valid, passes):
    flows = [
        FlowResult.model_construct(name="f", protocol="udp", allocated_mbps=rate, measured_mbps=got)
        for rate, got in ((1, 1), (allocated, measured))
    ]
    assert (enforcement_failure(Result.model_construct(valid=valid, flows=flows), None) is None) == passes


@pytest.mark.parametrize(
    ("seconds", "error", "tolerance", "passes"),
    [(2, 0.023, None, True), (2, 0.04, None, False), (30, 0.023, None, False), (2, 0.023, 0.02, False)],
)
def test_the_check_allows_for_what_its_window_cannot_resolve(seconds, error, tolerance, passes):
    rates = {"allocated_mbps": 0.62, "measured_mbps": 0.62 * (1 + error)}
    flow = FlowResult.model_construct(name="f", protocol="udp", frame_bytes=515, window=(1, 1 + seconds), **rates)
    assert (enforcement_failure(Result.model_construct(valid=True, flows=[flow]), tolerance) is None) == passes


@pytest.mark.parametrize(
    ("words", "timeout"),
    [("-w", None), ("--wait", None), ("-t 5", 5), ("-t5", 5), ("--twait 0", 0), ("--twait=7", 7), ("--tw 7", 7)],
)
def test_debians_options_for_waiting(words, timeout):
    parsed = parse_command_line([*words.split(), "--topo", "linear,2"])
    assert (parsed.wait, parsed.wait_timeout, parsed.mn_arguments) == (True, timeout, ["--topo", "linear,2"])


def test_a_timed_wait_needs_its_seconds():
    with pytest.raises(InputError, match="--twait: expected a whole number of seconds, not '--mac'"):
        parse_command_line(["--twait", "--mac"])
