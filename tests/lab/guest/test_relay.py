"""A command in the guest behaves as it would here, and a guest that fails says so. None of this needs root."""

import os
import random
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import descendants, is_running, read_or_nothing, wait_for

from fairmeter.lab._guest._cache import KERNEL_VARIABLE
from fairmeter.lab._guest._image import guest_command

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

pytestmark = pytest.mark.needs_guest


def start_in_guest(script, wrapper=None, **options):
    return subprocess.Popen([*(wrapper or guest_command()), "sh", "-c", script], **PIPES, **options)


def start_and_wait_until_ready(script="echo ready; read line", wrapper=None):
    guest = start_in_guest(script, wrapper)
    assert guest.stdout.readline() == b"ready\n"
    return guest


def with_timeout(seconds):
    """Return the guest's command, with a shorter timeout than users get."""
    python, flag, code, *arguments = guest_command()
    code = code.replace("_relay.main()", f"_relay.GUEST_TIMEOUT = {seconds}; fairmeter.lab._guest._relay.main()")
    return [python, flag, code, *arguments]


def kernel_of(relay):
    return next(pid for pid in descendants(relay.pid) if read_or_nothing(f"/proc/{pid}/comm") == "linux.uml\n")


def test_streams_environment_and_status_pass_unchanged():
    data = random.Random(1).randbytes(300_000)
    guest = start_in_guest('cat; printf %s "$WORD" >&2; exit 7', env={**os.environ, "WORD": 'é "a b"\n'})
    assert guest.communicate(data) == (data, 'é "a b"\n'.encode())
    assert guest.returncode == 7


def test_it_has_no_network_device_and_writes_only_where_it_may(tmp_path):
    here, temporary, out, other = folders = [tmp_path / name for name in ("a b", "tmp", "out", "other")]
    for folder in folders:
        folder.mkdir()
    script = f"ls /sys/class/net; mkdir {out}/new; touch made {temporary}/made {out}/new/made {other}/made"
    guest = start_in_guest(script, guest_command([out / "new"]), cwd=here, env={**os.environ, "TMPDIR": str(temporary)})
    output, errors = guest.communicate()
    assert output == b"lo\n"
    assert b"Read-only file system" in errors
    assert {path.parent for path in tmp_path.rglob("made")} == {here, temporary, out / "new"}
    assert os.listdir(temporary) == ["made"]


def test_signals_reach_the_command():
    guest = start_and_wait_until_ready(
        'for s in INT TERM HUP; do trap "echo $s" $s; done; echo ready; while :; do sleep 9 & wait; done'
    )
    for number in (signal.SIGTERM, signal.SIGHUP):
        guest.send_signal(number)
        assert guest.stdout.readline().decode() == f"{number.name.removeprefix('SIG')}\n"
    guest.stdout.close()  # so its next write finds a broken pipe
    wait_for(lambda: guest.send_signal(signal.SIGTERM) or guest.poll())
    assert guest.returncode == 128 + signal.SIGPIPE


@pytest.mark.parametrize("victim", ["caller", "relay"])
def test_nothing_outlives_a_kill(victim):
    code = (
        "import subprocess; from fairmeter.lab._guest._image import guest_command; "
        "subprocess.run([*guest_command(), 'sh', '-c', 'echo; sleep 99'])"
    )
    caller = subprocess.Popen([sys.executable, "-c", code], **PIPES)
    assert caller.stdout.readline() == b"\n"
    processes = descendants(caller.pid)
    folder = Path(read_or_nothing(f"/proc/{kernel_of(caller)}/environ").partition("HOME=")[2].partition("\0")[0])
    assert folder.parent == Path(tempfile.gettempdir()) and folder.exists()
    os.kill(caller.pid if victim == "caller" else processes[0], signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, processes)))
    caller.wait()
    assert not folder.exists()


def test_a_panic_is_an_error():
    guest = start_in_guest("kill -INT 1; sleep 9")  # a kernel panics when its first process ends
    assert b"error: the guest kernel crashed: Kernel panic" in guest.communicate()[1]
    assert guest.returncode == 1


def test_a_hang_is_an_error_and_an_idle_guest_is_not():
    guest = start_and_wait_until_ready("sleep 9; echo ready; read line", with_timeout(8))
    kernel = kernel_of(guest)
    os.kill(kernel, signal.SIGSTOP)
    assert guest.wait(20) == 1
    assert guest.stderr.read().startswith(b"error: the guest kernel did not answer for 8 s")
    assert not is_running(kernel)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("echo ptrace failed; exit 1", "failed to boot: ptrace failed"),
        ("exec /bin/sleep 99", "did not boot within 2 s"),
    ],
)
def test_a_failed_boot_is_an_error(tmp_path, program, message):
    (tmp_path / "linux.uml").write_text(f"#!/bin/sh\n{program}\n")
    (tmp_path / "linux.uml").chmod(0o755)
    guest = start_in_guest("true", with_timeout(2), env={**os.environ, KERNEL_VARIABLE: str(tmp_path / "linux.uml")})
    assert guest.communicate()[1].decode() == f"error: the guest kernel {message}\n"
    assert guest.returncode == 1
