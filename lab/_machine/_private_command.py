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
from fairmeter.lab._machine import _ovs as ovs
from fairmeter.lab._machine._kernels import Kernel
from fairmeter.lab._machine._sandbox import set_up_namespaces
from fairmeter.system.rpc import python_command

_FROM_TERMINAL = 0x80  # SI_KERNEL
_INTERRUPT = signal.SIGUSR1  # asks the first process to interrupt the command


def run_privately(command: Sequence[str], kernel: Kernel, outputs: Sequence[str] = ()) -> int:
    """Run a command, and return its exit status. The lab ends with it, or with this process.

    A guest lets it write in the folders `outputs`, besides the current and the temporary one.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # `unshare` inherits this
    tether = [] if kernel.guest else ["setpriv", "--pdeathsig", "KILL"]  # a guest watches us by itself
    lab = subprocess.Popen([*tether, *kernel.lab_command(outputs), *python_command(__name__), *command])
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    while lab.poll() is None:
        # Ctrl-C reaches the command by itself; an interrupt sent to this process alone is passed on.
        if (heard := signal.sigtimedwait({signal.SIGINT}, 0.05)) and heard.si_code != _FROM_TERMINAL:
            with suppress(OSError, ValueError):
                if kernel.guest:
                    lab.send_signal(signal.SIGINT)
                else:
                    os.kill(int(Path(f"/proc/{lab.pid}/task/{lab.pid}/children").read_text()), _INTERRUPT)
    return _shell_status(lab.returncode)


def _shell_status(code: int) -> int:
    return 128 - code if code < 0 else code


def main() -> None:
    """Be the lab's first process."""
    for number in (signal.SIGINT, _INTERRUPT):
        signal.signal(number, lambda *_: sys.exit(130))
    try:
        set_up_namespaces()
        ovs.start_daemons()
    except FairmeterError as error:
        sys.exit(f"error: {error}")
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # which the kernel never delivers to a first process
    command = subprocess.Popen(sys.argv[1:])
    signal.signal(_INTERRUPT, lambda *_: os.kill(command.pid, signal.SIGINT))
    while (ended := os.wait())[0] != command.pid:
        pass
    os._exit(_shell_status(os.waitstatus_to_exitcode(ended[1])))
