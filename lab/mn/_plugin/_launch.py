"""Loads the plugin into `mn`, and runs the real `mn` or a user's script inside the private lab."""

from __future__ import annotations

import os
import runpy
import shutil
import sys
import traceback
from pathlib import Path

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError
from fairmeter.lab.mn._plugin import PLUGIN_FILE
from fairmeter.lab.mn._plugin._controllers import ControllerApp, FairmeterController, substitutes
from fairmeter.lab.mn._plugin._net import FairmeterMininet, FairmeterMininetWithControlNet, FairmeterSwitch
from fairmeter.lab.mn._plugin._options import CommandLine, names_fairmeter, parse_keys
from fairmeter.lab.mn._plugin._patches import NO_HARDWARE, RUN_OUTSIDE, patch_mininet
from fairmeter.lab.mn._plugin._prompt import FairmeterCLI, check_enforcement
from fairmeter.lab.mn._plugin._session import exit_on_error, session
from fairmeter.lab.mn._plugin._topos import TOPOS, build_topo
from fairmeter.lab.mn._topologies._find import custom_files, names_used
from fairmeter.report._terminal import warn


def load_plugin() -> dict[str, object]:
    """Patch Mininet, and return the tables and classes that `mn` takes from a `--custom` file."""
    patch_mininet()
    return {
        "topos": TOPOS,
        "switches": {"fairmeter": FairmeterSwitch},
        "controllers": {"fairmeter": FairmeterController},
        "tests": {"fairmeter": check_enforcement},
        "Mininet": FairmeterMininet,
        "MininetWithControlNet": FairmeterMininetWithControlNet,
        "CLI": FairmeterCLI,
        "buildTopo": build_topo,
    }


def _run_mn(command_line: CommandLine) -> None:
    if command_line.mn_values("--cluster"):
        raise InputError(f"--cluster needs other machines, which a private lab cannot reach; {RUN_OUTSIDE}")
    custom = command_line.mn_values("--custom")
    if not command_line.mn_values("--topo"):
        unused = [file for file in custom if os.path.isfile(file) and "topos" in names_used(Path(file))]
        if unused:
            warn(
                f"without --topo this is mn's default network; for that of {unused[0]}, use `fairmeter mn {unused[0]}`"
            )
    controllers = command_line.controllers or ["fairmeter"]
    if command_line.app and all(map(names_fairmeter, controllers)):
        controllers = [*controllers, "remote"]
    sys.argv = [
        _find_mn(),
        f"--custom={PLUGIN_FILE}",
        "--switch=fairmeter",  # a later --switch wins
        *(f"--controller={controller}" for controller in controllers),
        *command_line.mn_arguments,
    ]
    with custom_files(custom):
        runpy.run_path(sys.argv[0], run_name="__main__")


def _find_mn() -> str:
    """Return the `mn` that came with the Mininet that this Python imports, or else the system's."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)]
    program = shutil.which("mn", path=os.pathsep.join(folders))
    if not program:
        raise PrerequisiteError("mn not found: sudo apt install mininet")
    return program


def _run_script(command_line: CommandLine) -> None:
    parse_keys(command_line.all_keys())  # refuses a bad one before the script runs
    script = Path(command_line.script[0])
    names = names_used(script)  # only to choose a hint if no network comes of it
    sys.argv = list(command_line.script)
    sys.path.insert(0, str(script.resolve().parent))
    try:
        runpy.run_path(command_line.script[0], run_name="__main__")
    except SystemExit as stop:
        # A script with a hardware port looks for that interface first, as Mininet's hwintf.py does.
        if stop.code == 1 and "Intf" in names and not session.has_network:
            raise InputError(NO_HARDWARE) from None
        raise
    except FairmeterError:
        raise
    except Exception as error:
        _print_traceback(error, command_line.script[0])
        sys.exit(1)
    if not session.has_network and names & {"topos", "Topo"}:
        warn(f"{script} started no network; for its topology, use `fairmeter mn --topo {script}`")


def _print_traceback(error: Exception, script: str) -> None:
    """Print a traceback from the script's first frame on, as Python would have."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename != script:
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames or error.__traceback__)


def main() -> None:
    """Run inside the lab, with the arguments that `run_in_lab` gives."""
    restart_descriptor, dashboard_descriptor, *arguments = sys.argv[1:]
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # sudo drops it, and with it ryu-manager
    try:
        with exit_on_error():
            session.enter_lab(arguments, int(restart_descriptor), int(dashboard_descriptor))
            command_line = session.command_line
            patch_mininet()
            if command_line.app:
                substitutes.app = ControllerApp(command_line.app, command_line.app_log)
            if command_line.script:
                _run_script(command_line)
            else:
                _run_mn(command_line)
    except KeyboardInterrupt:
        sys.exit(130)
