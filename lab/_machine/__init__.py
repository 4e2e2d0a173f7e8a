"""The machine that a lab runs on.

- `_kernels` finds what the machine lacks, and chooses between its own kernel and a guest. A capability is tested by
  trying it in throwaway namespaces, never inferred from a version.
- `_sandbox` makes a lab's private namespaces, and `_ovs` starts Open vSwitch in them.
- `_private_command` runs any command in such a lab, for `fairmeter mn`.
- `_calibration` measures how many packets the switches can forward, and caches the figure.
- `_environment` reads the machine's versions and load, for results and their verdicts.
- `_doctor` gathers all the checks for `fairmeter doctor`.
"""

from fairmeter.lab._machine._calibration import Machine, calibrate
from fairmeter.lab._machine._doctor import examine
from fairmeter.lab._machine._environment import cpu_times, describe_machine, receiver_drops, thread_seconds
from fairmeter.lab._machine._kernels import (
    KERNELS,
    Kernel,
    Need,
    choose_kernel,
    congestion_control,
    impairment,
    kernel_datapath,
    kernel_for,
    require_prerequisites,
)
from fairmeter.lab._machine._ovs import await_daemon, choose_datapath, start_daemons
from fairmeter.lab._machine._private_command import run_privately
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
