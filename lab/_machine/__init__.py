"""What this machine has and how busy it is; a lab's private namespaces, and Open vSwitch's daemons."""

from fairmeter.lab._machine._calibration import Machine, calibrate
from fairmeter.lab._machine._doctor import examine
from fairmeter.lab._machine._environment import describe_machine
from fairmeter.lab._machine._kernels import (
    KERNELS,
    Kernel,
    Need,
    choose_kernel,
    congestion_control,
    impairment,
    kernel_datapath,
    vlan_interfaces,
)
from fairmeter.lab._machine._load import cpu_times, receiver_drops, thread_seconds
from fairmeter.lab._machine._ovs import await_daemon, choose_datapath, start_daemons
from fairmeter.lab._machine._prerequisites import require_prerequisites
from fairmeter.lab._machine._private_command import run_privately
from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
