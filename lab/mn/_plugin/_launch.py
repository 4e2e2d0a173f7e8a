"""Runs the real `mn`, or a user's script, inside the private lab."""

from __future__ import annotations

import os
import runpy
import shutil
import sys
import traceback
from pathlib import Path
from typing import NoReturn

import click
import mininet.clean
from mininet.net import Mininet
from mininet.util import splitArgs

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter.lab.mn._plugin import PLUGIN_FILE
from fairmeter.lab.mn._plugin._app import App
from fairmeter.lab.mn._plugin._choices import named_keys, read_choices
from fairmeter.lab.mn._plugin._controllers import stand_in
from fairmeter.lab.mn._plugin._install import install
from fairmeter.lab.mn._plugin._net import starter
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.lab.mn._plugin._options import Request, parse
from fairmeter.lab.mn._plugin._private import NO_HARDWARE, OUTSIDE, confine
from fairmeter.lab.mn._topologies import custom_files, names_in, outline
from fairmeter.report._terminal import warn

_networks: list[object] = []  # those that have been begun


def _in_place_of_cleanup(*_: object) -> None:
    """Mininet's clean-up deletes files in /tmp and ~/.ssh/mn, which are the user's. The lab needs none."""


def _end_mn() -> NoReturn:
    """`mn` cleans up after it has reported an exception, and would then exit with 0."""
    error = sys.exc_info()[1]
    if error is None:
        click.echo("nothing to clean up: a private lab ends with its command", err=True)
        sys.exit(0)
    if isinstance(error, KeyboardInterrupt):
        sys.exit(130)
    sys.exit(1 if _networks else 2)  # `mn` begins its network once it has understood its arguments


def _run_mn(request: Request) -> None:
    mininet.clean.cleanup = _end_mn
    if any(word.startswith("--clu") for word in request.for_mn):
        raise InputError(f"--cluster needs other machines, which a private lab cannot reach; {OUTSIDE}")
    controllers = request.controllers or ["fairmeter"]
    if request.app and all(each.partition(",")[0] == "fairmeter" for each in controllers):
        controllers = [*controllers, "remote"]
    unused = [file for file in request.custom if os.path.isfile(file) and "topos" in names_in(outline(Path(file)))]
    if unused and not request.names_topo:
        warn(f"without --topo this is mn's default network; for that of {unused[0]}, use `fairmeter mn {unused[0]}`")
    ours = ["--custom", str(PLUGIN_FILE), "--switch", "fairmeter"]  # a later --switch wins
    sys.argv = [_find_mn(), *ours, *(f"--controller={each}" for each in controllers), *request.for_mn]
    with custom_files(request.custom):
        runpy.run_path(sys.argv[0], run_name="__main__")


def _find_mn() -> str:
    """The script that came with the Mininet that this Python imports, or else the system's."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)]
    if found := shutil.which("mn", path=os.pathsep.join(folders)):
        return found
    raise PrerequisiteError("mn not found: sudo apt install mininet")


def _run_script(request: Request) -> None:
    mininet.clean.cleanup = _in_place_of_cleanup
    for each in request.controllers:
        _, plain, named = splitArgs(each)
        request.keys = {**named_keys(tuple(plain), named), **request.keys}
    read_choices(request.keys)
    script = Path(request.script[0])
    names = names_in(outline(script))
    sys.argv = request.script
    sys.path.insert(0, str(script.resolve().parent))
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as ending:
        if ending.code == 1 and "Intf" in names and not _networks:  # such scripts look for their interface first
            raise InputError(NO_HARDWARE) from None
        raise
    except FairmeterError:
        raise
    except Exception as error:
        _show_traceback(error, request.script[0])
        sys.exit(1)
    if not _networks and names & {"topos", "Topo"}:
        warn(f"{script} started no network; for its topology, use `fairmeter mn --topo {script}`")


def _show_traceback(error: Exception, script: str) -> None:
    """Print it from the script's first frame on, as Python would have."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename != script:
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames or error.__traceback__)


def main() -> None:
    """Take the arguments of `fairmeter mn`."""
    Mininet.init = classmethod(_networks.append)  # Mininet's own would raise limits of the whole machine
    mininet.clean.Cleanup.cleanup = _in_place_of_cleanup
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # sudo drops it, and with it ryu-manager
    try:
        with exiting_on_error():
            starter.request = request = parse(sys.argv[1:])
            install()
            confine()
            stand_in(App(request.app, request.app_log).start if request.app else None)
            (_run_script if request.script else _run_mn)(request)
    except KeyboardInterrupt:
        sys.exit(130)
