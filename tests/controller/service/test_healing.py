"""`fairmeter controller` when its process hangs, its policy is slow or its disk is full, on real bridges."""

import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from deployment import CONFIG, Deployment
from support import FAIRMETER, wait_for

pytestmark = pytest.mark.lab
VIDEO = {"name": "video", "src": "h2", "dst": "h3"}
SLOW = """
import ctypes
from pathlib import Path
from fairmeter.plugins.maxmin import MaxMin

class Slow(MaxMin):
    def allocate(self, problem):
        names = [flow.name for flow in problem.flows]
        if names[-1] == "endless":
            Path(__file__).with_name("begun").touch()
            10**10**9
        if names[-1] == "video":
            ctypes.PyDLL(None).sleep(7)  # longer than a hang, and with Python's lock
        return super().allocate(problem)
"""
# The OpenFlow process, with an installer that never returns from a flow called `stuck`:
STUCK_ENGINE = """
import threading
from fairmeter.controller import _engine, _engine_process

def install(installer, qdiscs, allocation, *arguments, original=_engine.install_allocation):
    if "stuck" in allocation.problem.index:
        threading.Event().wait()
    return original(installer, qdiscs, allocation, *arguments)

_engine.install_allocation = install
main = _engine_process.main
"""
WITH_SHORT_TIMEOUTS = """
import sys
from pathlib import Path
from fairmeter.cli import main
from fairmeter.controller import _supervisor
from fairmeter.controller.service import _service
from fairmeter.system import rpc, worker  # which keeps the original `python_command`

sys.path.append(str(Path(sys.argv[-1]).parent))
rpc.python_command = lambda _, original=rpc.python_command: original("stuck_engine")

def start(self, *arguments, original=_service.Service.__init__):
    original(self, *arguments)
    _service.WRITE_TIMEOUT = 1
    _supervisor.POLICY_TIMEOUT = 4

_service.Service.__init__ = start
main()
"""


@pytest.fixture
def net():
    with closing(Deployment()) as net:
        yield net
        assert "Traceback" not in net.log()


@pytest.fixture
def config(tmp_path):
    (tmp_path / "net.yaml").write_text(CONFIG)
    return tmp_path / "net.yaml"


def health(net):
    return net.ask("GET", "/health")[1]


def wait_until_healthy(net):
    wait_for(lambda: health(net)["confirmed"], 40)


def test_a_hung_process_fails_the_check_starves_the_watchdog_and_is_replaced(net, config):
    def notifications():
        messages = []
        with suppress(BlockingIOError):
            while True:
                messages.append(systemd.recv(100, socket.MSG_DONTWAIT))
        return messages

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        address = str(config.with_name("notify"))
        systemd.bind(address)
        command = ["env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=400000", FAIRMETER, "controller"]
        net.start(config, None, None, command)
        assert wait_for(notifications)[0] == b"READY=1"
        wait_until_healthy(net)
        assert net.ask("POST", "/flows", VIDEO)[0] == 201
        wait_for(lambda: "rate=4950 burst_size=4950" in " ".join(net.tables()))
        before = net.tables()
        net.kill_child(signal.SIGSTOP)
        wait_for(lambda: net.ask("GET", "/health")[0] == 503)
        assert health(net)["errors"] == ["the OpenFlow process does not answer"]
        assert b"WATCHDOG=1" in notifications()
        assert net.ask("DELETE", "/flows/video") == (503, {"error": "the OpenFlow process does not answer; try again"})
        assert "fairmeter_confirmed 0.0" in net.ask("GET", "/metrics")[1]
        assert net.ask("GET", "/counters")[1]["flows"][0]["offered_mbps"] is None
        time.sleep(0.5)
        assert not notifications()
        wait_until_healthy(net)
        assert health(net)["restarts"] == 1 and b"WATCHDOG=1" in wait_for(notifications)
    assert [line for line in net.tables() if "meter:" in line] == [line for line in before if "meter:" in line]
    assert net.ask("DELETE", "/flows/video")[0] == 200


def test_a_slow_policy_is_no_hang_and_holds_up_neither_reads_nor_a_stop(net, config):
    config.with_name("slow.py").write_text(SLOW)
    config.write_text(CONFIG.replace("policy: maxmin", "policy: slow.py"))
    net.start(config)
    wait_until_healthy(net)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(net.ask, "POST", "/flows", VIDEO)
        answers = []
        while not write.done():
            answers += [net.ask("GET", path)[0] for path in ("/health", "/metrics")]
            time.sleep(0.2)
        assert (write.result()[0], set(answers), health(net)["restarts"]) == (201, {200}, 0) and len(answers) > 10
        pool.submit(net.ask, "POST", "/flows", {"name": "endless", "src": "h3", "dst": "h1"})
        wait_for(config.with_name("begun").exists)
        assert net.stop(signal.SIGINT) == 0


def test_it_starts_without_room_on_its_disk_and_recovers(net, config):
    disk = config.with_name("net.state")
    disk.mkdir()
    net.run(f"mount -t tmpfs -o size=64k tmpfs {disk}")
    net.start(config)
    assert net.ask("POST", "/flows", VIDEO)[0] in (201, 202)
    net.stop(signal.SIGKILL)
    net.run("ovs-ofctl -O OpenFlow13 del-meters s1")
    net.run(f"fallocate -l 56k {disk}/filler")  # the state and the token have a page each
    net.run(f"mount -o remount,ro {disk}")
    net.start(config)
    wait_until_healthy(net)
    assert sum("rate=4950" in line for line in net.tables()) == 2
    for fault, fix in (("Read-only", f"mount -o remount,rw {disk}"), ("No space", f"rm {disk}/filler")):
        status, reply = net.ask("DELETE", "/flows/video")
        assert status == 507 and fault in reply["error"] and fault in health(net)["store_error"]
        assert "fairmeter_store_ok 0.0" in net.ask("GET", "/metrics")[1]
        net.run(fix)
    wait_for(lambda: health(net)["store_error"] is None)
    assert net.ask("DELETE", "/flows/video")[0] == 200


def test_a_reconcile_that_never_ends_fails_the_check_and_is_replaced(net, config):
    config.with_name("stuck_engine.py").write_text(STUCK_ENGINE)
    net.start(config, None, None, [sys.executable, "-c", WITH_SHORT_TIMEOUTS, "controller"])
    assert net.ask("POST", "/flows", {**VIDEO, "name": "stuck"})[0] == 503
    assert "has been at one update for more than 1 s" in health(net)["errors"][0]
    wait_for(lambda: not health(net)["errors"], 30)
    assert health(net)["restarts"] == 1 and net.ask("GET", "/flows/stuck")[0] == 404


@pytest.mark.parametrize("runtime", ["os-ken", "ryu"])
def test_idle_connections_and_a_stopped_tc_hold_nothing_up(net, config, runtime):
    config.write_text(CONFIG + "enforce: queue")
    net.start(config, None, None, ["prlimit", "--nofile=1024", FAIRMETER, "controller", "--runtime", runtime])
    wait_until_healthy(net)
    net.hold_connections(8080, 1100)
    assert net.ask("GET", "/health")[0] == 200 and net.ask("POST", "/flows", VIDEO)[0] == 201

    net.point("s1 s2", "tcp:127.0.0.1:6654")
    wait_for(lambda: len(health(net)["away"]) == 2)
    net.hold_connections(6653, 200)
    net.point("s1 s2", "tcp:127.0.0.1:6653")
    wait_until_healthy(net)
    wait_for(lambda: net.run("ss -Htn state established sport = 6653").count("\n") < 150)

    [stopped] = net.signal_tc(signal.SIGSTOP)
    assert net.ask("PATCH", "/flows/video", {"demand": 2})[0] == 200
    assert "rate 2Mbit" in net.run("tc class show dev s1-s2") and stopped not in net.signal_tc(0)
    assert health(net)["restarts"] == 0 and net.log().count("\n") < 30
