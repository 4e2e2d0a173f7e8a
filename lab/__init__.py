"""Experiments on real switches: Mininet, Open vSwitch and iperf3, in private namespaces or a network of yours.

The names load on first use, so that the processes that only set up a lab start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fairmeter.lab._experiment import Experiment, Rates, run
    from fairmeter.lab._settings import Settings
    from fairmeter.lab._taps import Capture
    from fairmeter.lab.mn._enforcer import Enforcer, attach
    from fairmeter.lab.mn._installed import FlowMeters

_HOMES = {
    "_experiment": "Experiment Rates run",
    "_settings": "Settings",
    "_taps": "Capture",
    "mn._enforcer": "Enforcer attach",
    "mn._installed": "FlowMeters",
}

__all__ = ["Capture", "Enforcer", "Experiment", "FlowMeters", "Rates", "Settings", "attach", "run"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
