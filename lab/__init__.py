"""Experiments on real switches: Mininet, Open vSwitch and iperf3, in private namespaces or on a network of yours.

A run passes through these modules, in order:

- `_experiment` is the caller's handle. It starts the *lab*, a process in private namespaces, and calls it by RPC.
- `_clock_choice` chooses real or virtual time, and the kernel. `_parallel` runs experiments in virtual time together.
- `_planning` plans the run beforehand: the settings left open, the scale, the traffic source and each flow's datagrams.
  It goes by `_machine_model`, which says what a machine can emulate, and by `_forecast` for transfers.
- `_runner` is the lab's side. It builds the network (`_testbed`), gives the controller its intent
  (`_controller_client`) and plays the scenario's events.
- `_traffic` sends each flow's packets, with iperf3 or with the built-in generator (`_source`).
- `_measurement` records counters, receivers' reports and timed packets (`_taps`), and turns them into a result.
- `_verdict` says, from that recording alone, whether the result is valid.

`mn` runs the same runner on a user's network, and `sweep` runs grids of experiments. `_machine` and `_guest` prepare
the kernel that a lab runs on.

The public names load on first use, so that the processes that only set up a lab start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fairmeter.lab._experiment import Experiment, Rates, run
    from fairmeter.lab._settings import Settings
    from fairmeter.lab._taps._capture import Capture
    from fairmeter.lab._verdict._judge import Verdict, judge
    from fairmeter.lab._verdict._recorded_run import RecordedRun
    from fairmeter.lab.mn._enforcer import Enforcer, attach
    from fairmeter.lab.mn._installed import FlowMeters

_MODULES = {
    "Capture": "_taps._capture",
    "Enforcer": "mn._enforcer",
    "Experiment": "_experiment",
    "FlowMeters": "mn._installed",
    "Rates": "_experiment",
    "RecordedRun": "_verdict._recorded_run",
    "Settings": "_settings",
    "Verdict": "_verdict._judge",
    "attach": "mn._enforcer",
    "judge": "_verdict._judge",
    "run": "_experiment",
}

__all__ = [
    "Capture",
    "Enforcer",
    "Experiment",
    "FlowMeters",
    "Rates",
    "RecordedRun",
    "Settings",
    "Verdict",
    "attach",
    "judge",
    "run",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
