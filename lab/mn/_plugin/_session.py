"""Runs one `fairmeter mn` command on a kernel that suits it, and holds the state that its networks share.

`run_in_lab` chooses a kernel from the parsed arguments. What a topology or a script needs shows only inside the lab,
as it builds its links. If the host's kernel lacks that, `Session.require` ends the lab and `run_in_lab` runs the
command again in a guest, provided that nothing has happened yet which must not happen twice.
"""

from __future__ import annotations

import os
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from typing import Any

import click

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter._units import parse_number
from fairmeter.lab._guest._image import in_guest
from fairmeter.lab._machine._kernels import (
    Kernel,
    Need,
    choose_kernel,
    congestion_need,
    kernel_datapath_need,
    kernel_for,
    netem_need,
    require_prerequisites,
)
from fairmeter.lab._machine._private_command import run_privately
from fairmeter.lab._watcher import watcher
from fairmeter.lab.mn._plugin._options import CommandLine, parse_command_line, parse_settings, split_call
from fairmeter.lab.mn._topologies._convert import netem_seconds
from fairmeter.report._terminal import warn
from fairmeter.system.rpc import Peer, answer_calls, python_command

NO_RESTART = -1  # in place of the descriptor on which a lab asks for a guest
NO_DASHBOARD = -1  # in place of the one on which it answers the live page
# Any audit event of Python's `os` module counts as an effect outside the lab, except the harmless ones.
_HARMLESS_EVENTS = {"os.chdir", "os.fwalk", "os.listdir", "os.putenv", "os.scandir", "os.unsetenv", "os.walk"}
_OTHER_SIDE_EFFECTS = {"builtins.input", "sqlite3.connect", "subprocess.Popen"}
_REPEATABLE_PACKAGES = {"importlib", "mininet", "fairmeter"}


def run_in_lab(arguments: Sequence[str], wanted_kernel: str) -> int:
    """Run `mn` or a script in a private lab, and return its exit status. `wanted_kernel` is as for `--kernel`."""
    command_line = parse_command_line(arguments)  # so that a mistake costs no lab
    require_prerequisites(guest=True)  # what either kernel needs, Mininet included
    needs = argument_needs(command_line)
    kernel = choose_kernel(wanted_kernel, needs)
    if kernel.guest and kernel.reason:
        click.echo(kernel.reason, err=True)
    writable = output_folders(command_line)

    with _dashboard(command_line.dashboard_port) as open_channel:

        def run_on(kernel: Kernel, restart_descriptor: int = NO_RESTART) -> int:
            with open_channel() as dashboard_descriptor:
                descriptors = restart_descriptor, dashboard_descriptor
                command = [*python_command("fairmeter.lab.mn._plugin._launch"), *map(str, descriptors), *arguments]
                return run_privately(command, kernel, writable, [number for number in descriptors if number >= 0])

        if wanted_kernel != "auto" or kernel.guest or in_guest():
            return run_on(kernel)
        read_end, write_end = os.pipe()
        with open(read_end, "rb") as restart_requests:
            with open(write_end, "wb"):
                status = run_on(kernel, write_end)
            if not restart_requests.read():
                return status
        return run_on(Kernel(guest=True))


@contextmanager
def _dashboard(port: int | None) -> Iterator[Callable[[], AbstractContextManager[int]]]:
    """Serve the live page on `port`, unless that is None.

    Yields a function that opens a channel for one lab: the descriptor on which that lab is to answer the page.
    """
    if port is None:
        yield lambda: nullcontext(NO_DASHBOARD)
        return
    from fairmeter.controller.service._dashboard import serve_dashboard  # FastAPI is slow to import

    labs: list[Peer] = []

    @contextmanager
    def open_channel() -> Iterator[int]:
        our_end, lab_end = socket.socketpair()
        with lab_end, closing(Peer("the lab", our_end, os.getpid())) as lab:
            labs.append(lab)
            yield lab_end.fileno()

    with serve_dashboard(port, lambda query: labs[-1].call("answer", query) if labs else None) as url:
        click.echo(f"dashboard: {url}", err=True)
        yield open_channel


def argument_needs(command_line: CommandLine) -> list[Need]:
    """Return what `--link` and the plugin's keys ask of the kernel."""
    needs = []
    for link in command_line.mn_values("--link")[-1:]:  # the last one wins
        _, _, params = split_call(link)
        needs += link_needs(params)
    keys = command_line.all_keys()
    settings = parse_settings({key: keys[key] for key in ("congestion", "datapath") if key in keys})
    if "congestion" in keys:
        needs.append(congestion_need(settings.congestion))
    if settings.datapath == "kernel":
        needs.append(kernel_datapath_need())
    return needs


def link_needs(params: Mapping[str, Any]) -> list[Need]:
    """Return what the parameters of a Mininet link or interface ask of the kernel."""
    kinds = []
    for kind, parse in (("delay", netem_seconds), ("jitter", netem_seconds), ("loss", parse_number)):
        with suppress(InputError):  # it is reported when the network is read, with the name of the link
            if params.get(kind) and parse(params[kind]):
                kinds.append(kind)
    return [netem_need(" and ".join(kinds))] if kinds else []


def output_folders(command_line: CommandLine) -> list[str]:
    """Return the folders in which a guest must be able to write: those of `out=DIR` and of `--app-log`."""
    arguments = [*command_line.mn_arguments, *command_line.script]
    values = [value for argument in arguments for value in argument.split(",")]
    folders = [value.removeprefix("out=") for value in values if value.startswith("out=")]
    if command_line.app_log:
        folders.append(os.path.dirname(command_line.app_log) or os.curdir)
    return folders


class Session:
    """The state of the plugin in this process."""

    def __init__(self) -> None:
        self.private = False  # whether this is the private lab of `fairmeter mn`, and not plain `mn`
        self.command_line = CommandLine()
        self.has_network = False  # whether a `Mininet` has been made
        self._restart_descriptor = NO_RESTART
        self._restart_obstacle = ""  # the first thing done that a restart would repeat
        self._warnings: set[str] = set()

    def enter_lab(self, arguments: Sequence[str], restart_descriptor: int, dashboard_descriptor: int) -> None:
        """Take what `run_in_lab` has passed to the lab."""
        self.private = True
        self.command_line = parse_command_line(arguments)
        self._restart_descriptor = restart_descriptor
        if dashboard_descriptor != NO_DASHBOARD:
            watcher.enabled = True
            threading.Thread(target=answer_calls, args=[watcher, dashboard_descriptor], daemon=True).start()
        if restart_descriptor != NO_RESTART:
            os.set_inheritable(restart_descriptor, False)
            if self.command_line.script:
                sys.addaudithook(self._audit)

    def warn_once(self, text: str) -> None:
        """Print a warning, unless it has been printed before."""
        if text not in self._warnings:
            self._warnings.add(text)
            warn(text)

    def require(self, needs: Sequence[Need]) -> None:
        """Under `--kernel auto`, restart in a guest if only that meets the needs.

        Raises `PrerequisiteError` if it is too late for that.
        """
        if not needs or self._restart_descriptor == NO_RESTART:
            return
        kernel = kernel_for(needs)
        if not kernel.guest:
            if not all(need.is_met_by_host() for need in needs):
                self.warn_once(kernel.reason)
            return
        if self._restart_obstacle:
            lacking = " and ".join(need.name for need in needs if not need.is_met_by_host())
            raise PrerequisiteError(
                f"this kernel lacks {lacking}, and the command has already {self._restart_obstacle}, "
                "so it is not restarted in a guest; run it with `fairmeter mn --kernel guest`"
            )
        sys.stdout.flush()
        click.echo(f"\n{kernel.reason}; starting again there", err=True)
        os.write(self._restart_descriptor, b"guest")
        os._exit(1)  # no handler of the script's may run, as it would after a failure

    def forbid_restart(self, action: str) -> None:
        """Record that something was done which must not be repeated. `action` follows "has already"."""
        self._restart_obstacle = self._restart_obstacle or action

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._restart_obstacle:
            return
        action = _side_effect(event, arguments)
        if action and _is_called_by_script():
            self.forbid_restart(action)


def _side_effect(event: str, arguments: tuple[Any, ...]) -> str | None:
    """Describe the effect that one of Python's audit events has outside the lab, if it has any."""
    if event == "open":
        path, _, flags = arguments
        writes = flags & (os.O_WRONLY | os.O_RDWR) and not isinstance(path, int) and path != os.devnull
        return f"written to {path}" if writes else None
    if event in _HARMLESS_EVENTS or (event == "os.mkdir" and os.path.isdir(arguments[0])):
        return None
    if event.startswith("os.") or event in _OTHER_SIDE_EFFECTS:
        return f"called {event}"
    return None


def _is_called_by_script() -> bool:
    """Return whether the running code works for the script itself, and not for Mininet, fairmeter or an import."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = str(frame.f_globals.get("__name__"))
        if module == "__main__":
            return True
        if module != __name__ and module.partition(".")[0] in _REPEATABLE_PACKAGES:
            return False
    return True  # a thread of the script's


session = Session()


@contextmanager
def exit_on_error(net: Any = None) -> Iterator[None]:
    """Turn fairmeter's errors into a message and an exit status, and stop `net` if there is one.

    An exception must not reach `mn`, which would kill processes by name and exit with 0.
    """
    try:
        yield
    except FairmeterError as error:
        click.echo(f"error: {error}", err=True)
        if net is not None:
            net.stop()
        raise SystemExit(2 if isinstance(error, InputError | PrerequisiteError) else 1) from None
