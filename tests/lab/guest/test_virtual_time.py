"""Virtual time passes only while the caller waits for it, repeats exactly, and is noticed when it stops."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timezone

import pytest
from pytest import approx
from support import EXAMPLES, FAIRMETER, descendants, one_link, read_or_nothing, triangle

from fairmeter import Link, Network, Result, RunError
from fairmeter.lab import Experiment, Settings, run
from fairmeter.lab._guest._image import guest_command
from fairmeter.report._result_table import result_table
from fairmeter.topos import load_scenario

pytestmark = [pytest.mark.lab, pytest.mark.needs_guest]


def guest_time(experiment):
    return float(experiment.execute("a", "date", "+%s.%N"))


def cpu_ticks_below(pid):
    stats = [read_or_nothing(f"/proc/{child}/stat").rpartition(")")[2].split() for child in descendants(pid)]
    return sum(int(fields[11]) + int(fields[12]) for fields in stats if fields)


@pytest.fixture(scope="module")
def experiment():
    """One lab for the tests that need no traffic."""
    with Experiment(one_link({}), clock="virtual") as opened:
        yield opened


def test_a_ping_that_spins_through_its_interval_lets_the_clock_run(experiment):
    output = experiment.execute("a", "ping", "-c", "20", "-i", "0.009", experiment.address("b"))
    assert "20 received" in output


def test_a_program_that_spins_on_poll_select_or_epoll_lets_the_clock_run(experiment):
    script = (
        "import select, socket, time\n"
        "writable = [socket.socket(type=socket.SOCK_DGRAM)]\n"
        "for poll in select.poll().poll, select.epoll().poll, lambda timeout: select.select([], writable, []):\n"
        "    time.sleep(0.001)\n"
        "    start = time.monotonic()\n"
        "    while time.monotonic() < start + 0.05: poll(0)\n"
        "    print(time.monotonic() - start)"
    )
    seconds = experiment.execute("a", sys.executable, "-S", "-c", script).split()
    assert list(map(float, seconds)) == approx([0.05] * 3, abs=0.0004)


def test_iperf3_gets_through_its_start_in_which_it_spins_for_a_round_trip():
    scenario = replace(one_link({"protocol": "tcp"}, {"demand": 1}), network=Network([Link("a", "b", 4, delay=0.002)]))
    result = run(scenario, Settings(duration=6, source="iperf3"), clock="virtual")
    assert result.valid, result.problems
    assert [flow.error for flow in result.flows] == approx([0, 0], abs=0.01)


def test_the_clock_is_held_between_calls_and_that_takes_no_cpu(experiment):
    first, second = guest_time(experiment), guest_time(experiment)
    ticks = cpu_ticks_below(experiment._lab.pid)
    time.sleep(1)
    assert cpu_ticks_below(experiment._lab.pid) - ticks <= 5
    assert guest_time(experiment) - second == approx(second - first, abs=1e-5)
    assert second - first < 0.002


def test_programs_and_their_timeouts_live_in_virtual_time(experiment):
    before = guest_time(experiment)
    experiment.execute("a", "sleep", "2")
    with pytest.raises(RunError, match="timed out"):
        experiment.execute("a", "sleep", "1000", timeout=3)
    assert guest_time(experiment) - before == approx(5, abs=0.01)


def test_one_thread_s_call_can_wait_for_another_s(experiment):
    experiment.execute(None, "mkfifo", "/run/pipe")
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(experiment.execute, "a", "cat", "/run/pipe", timeout=3600)
        experiment.execute("b", "sh", "-c", "printf hello > /run/pipe", timeout=3600)
        assert reading.result() == "hello"


def test_a_change_happens_on_time_and_takes_the_control_delay():
    settings = Settings(duration=4, control_delay=0.2, enforce="meter")
    with Experiment(triangle({"offer": 2}), settings, clock="virtual") as experiment:
        experiment.wait_until(2)
        time.sleep(0.5)
        experiment.link_down("a", "b")
        result = experiment.finish()
    (event,) = result.events
    assert result.valid, result.problems
    assert event.at == approx(2, abs=0.001)
    assert event.installed_after == approx(0.2, abs=0.002)
    assert event.outage == approx(0.2, abs=0.03)
    assert result.settings["control_delay"] == 0.2
    assert "rest on --control-delay" in result_table(result).plain
    assert (result.environment["clock"], result.environment["cpu_busy"]) == ("virtual", None)
    age = datetime.now(timezone.utc) - datetime.fromisoformat(result.environment["started"])
    assert 0 <= age.total_seconds() < 3600


@contextmanager
def busy_loops(count):
    loops = [subprocess.Popen(["timeout", "120", "sh", "-c", "while :; do :; done"]) for _ in range(count)]
    try:
        yield
    finally:
        for loop in loops:
            loop.terminate()
            loop.wait()


def test_one_seed_gives_one_result_however_busy_the_host_and_whoever_watches():
    scenario = load_scenario(EXAMPLES / "cubic-meets-bbr.yaml")
    lossy = Network([Link("s1", "s2", 10, delay=0.01, jitter=0.001, loss=0.002)])
    scenario = replace(scenario, network=lossy, policy="none")
    settings = Settings(duration=3)
    alone = run(scenario, settings, clock="virtual")
    with busy_loops(4), Experiment(scenario, settings, clock="virtual") as experiment:
        watched = experiment.finish(lambda _: (experiment.rates(), experiment.errors(), time.sleep(0.02)))
    other = run(scenario, replace(settings, seed=1), clock="virtual")
    assert alone.valid, alone.problems
    assert watched.model_dump(exclude={"environment"}) == alone.model_dump(exclude={"environment"})
    assert other["cubic"].measured_mbps != alone["cubic"].measured_mbps


def test_ctrl_c_keeps_a_live_run_with_a_policy_file_a_transfer_and_a_capture(tmp_path):
    policy = tmp_path / "mine.py"
    policy.write_text(
        "from fairmeter.plugins.maxmin_adaptive import AdaptiveMaxMin\nclass Mine(AdaptiveMaxMin):\n    pass\n"
    )
    scenario = one_link({"protocol": "tcp"}, {"protocol": "tcp", "size": 100_000, "start": 0.5}, policy=str(policy))
    (tmp_path / "s.json").write_text(json.dumps(scenario.to_dict()))
    options = "--clock", "virtual", "--live", "--duration", "60", "--capture", "f2", "--out", tmp_path / "out"
    with subprocess.Popen([FAIRMETER, "run", tmp_path / "s.json", *options], stderr=subprocess.PIPE, text=True) as cli:
        said = ""
        while "1 of 1 transfers have ended" not in said:
            line = cli.stderr.readline()
            assert line, said
            said += line
        cli.send_signal(signal.SIGINT)
        cli.communicate()
    assert cli.returncode == 128 + signal.SIGINT
    result = Result.load(tmp_path / "out")
    assert result.partial and result["f2"].finished
    assert result["f2"].waited_s >= 0.01
    assert result.settings["live"] and result["f1"].measured_mbps > 1
    assert (tmp_path / "out/capture/flow-f2-receiver.pcap").stat().st_size > 3000


def start_with_short_timeout(*command):
    """Start a command in virtual time, in a guest whose clock may stand still for two seconds."""
    python, flag, code, *arguments = guest_command(virtual=True)
    shorten = "_virtual_time.GUEST_TIMEOUT = 2; fairmeter.lab._guest._relay.main()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([python, flag, code.replace("_relay.main()", shorten), *arguments, *command], **pipes)


@pytest.mark.parametrize("body", [":", "echo > /dev/null", ": $EPOCHREALTIME"])
def test_a_loop_that_never_waits_ends_the_guest_with_an_error(body):
    guest = start_with_short_timeout("bash", "-c", f"while :; do {body}; done")
    assert "the virtual clock has stopped: the program 'bash' computed for" in guest.communicate(timeout=120)[1]
    assert guest.returncode == 1


def test_a_policy_may_compute_for_longer_but_a_kernel_may_not_hang():
    script = (
        "from fairmeter.system.watchdog import running_policy\n"
        "with running_policy():\n"
        "    print('ready', flush=True)\n"
        "    while True: pass"
    )
    guest = start_with_short_timeout(sys.executable, "-c", script)
    assert guest.stdout.readline() == "ready\n"
    enough_ticks = cpu_ticks_below(guest.pid) + 4 * os.sysconf("SC_CLK_TCK")
    while cpu_ticks_below(guest.pid) < enough_ticks:
        assert guest.poll() is None
        time.sleep(0.1)
    kernel = next(pid for pid in descendants(guest.pid) if read_or_nothing(f"/proc/{pid}/comm") == "linux.uml\n")
    os.killpg(kernel, signal.SIGSTOP)
    assert "the virtual clock has stopped: the guest kernel did nothing" in guest.communicate(timeout=120)[1]
