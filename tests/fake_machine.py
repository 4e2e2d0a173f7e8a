"""Stands in for what planning asks of the machine: its prerequisites, its features and what it carries."""

from fairmeter import PrerequisiteError
from fairmeter.lab import _clock_choice, _parallel
from fairmeter.lab._machine import _kernels
from fairmeter.lab._machine._calibration import Machine

TWO_CORES = Machine()


def use_machine(monkeypatch, machine=TWO_CORES, *, netem=True, privileges=True, no_guest=""):
    """`no_guest` is the reason why there can be no guest kernel."""

    def require_prerequisites(guest):
        if not (guest or privileges):
            raise PrerequisiteError("needs root")

    monkeypatch.setattr(_kernels, "require_prerequisites", require_prerequisites)
    monkeypatch.setattr(_kernels, "_host_has", lambda probe: netem or probe != _kernels.NETEM_PROBE)
    for module in _kernels, _clock_choice:
        monkeypatch.setattr(module, "guest_obstacle", lambda: no_guest)
    monkeypatch.setattr(_parallel, "require_image", lambda: None)
    virtual = Machine.in_virtual_time()._replace(iperf_spins=machine.iperf_spins)
    monkeypatch.setattr(_clock_choice, "calibrate", lambda kernel, _: virtual if kernel.virtual else machine)
