"""Runs a command in a private lab with Open vSwitch, on the caller's terminal and among the caller's files.

Three processes take part: the caller, the lab's first process, which cannot be suspended and inherits orphans,
and the command.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import FairmeterError
from fairmeter.lab._guest._image import shell_status, wait_reaping
from fairmeter.lab._machine._kernels import Kernel
from fairmeter.lab._machine._ovs import start_daemons
from fairmeter.lab._machine._sandbox import set_up_namespaces
from fairmeter.system.rpc import python_command

_SI_KERNEL = 0x80  # the `si_code` of a signal from the terminal
_INTERRUPT_REQUEST = signal.SIGUSR1  # asks the first process to interrupt the command
_POLL_INTERVAL = 0.05  # seconds


def run_privately(
    command: Sequence[str], kernel: Kernel, writable: Sequence[str] = (), pass_fds: Sequence[int] = ()
) -> int:
    """Run a command, and return its exit status. The lab ends with the command, or with this process.

    A guest lets it write in the folders `writable`, besides the current and the temporary one. On the host's kernel it
    inherits the descriptors `pass_fds`.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # `unshare` inherits this
    lab_command = [*kernel.lab_command(writable), *python_command(__name__), *command]
    if not kernel.guest:  # a guest watches its parent by itself
        lab_command = ["setpriv", "--pdeathsig", "KILL", *lab_command]
    lab = subprocess.Popen(lab_command, pass_fds=pass_fds)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    while lab.poll() is None:
        interrupt = signal.sigtimedwait({signal.SIGINT}, _POLL_INTERVAL)
        if interrupt and interrupt.si_code != _SI_KERNEL:  # Ctrl-C reaches the command by itself
            _forward_interrupt(lab, kernel)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return shell_status(lab.returncode)


def _forward_interrupt(lab: subprocess.Popen[bytes], kernel: Kernel) -> None:
    with suppress(OSError, ValueError):
        if kernel.guest:
            lab.send_signal(signal.SIGINT)
        else:
            first_process = int(Path(f"/proc/{lab.pid}/task/{lab.pid}/children").read_text())
            os.kill(first_process, _INTERRUPT_REQUEST)


def main() -> None:
    """Set up the lab as its first process, run the command in the arguments, and exit with its status."""
    for number in (signal.SIGINT, _INTERRUPT_REQUEST):
        signal.signal(number, lambda *_: sys.exit(shell_status(-signal.SIGINT)))
    try:
        set_up_namespaces()
        start_daemons()
    except FairmeterError as error:
        sys.exit(f"error: {error}")
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # which the kernel never delivers to a first process
    command = subprocess.Popen(sys.argv[1:], close_fds=False)  # only those of `pass_fds` are inheritable
    signal.signal(_INTERRUPT_REQUEST, lambda *_: os.kill(command.pid, signal.SIGINT))
    os._exit(wait_reaping(command.pid))
