"""What a machine can emulate: the cost of packets, and the tuned numbers that depend on the kind of machine.

The planner uses this model to fit a run to the machine, and the verdict uses it to tell which checks apply.
The limit itself, `Machine.packet_limit`, is measured. docs/benchmarks.md has the runs behind the other figures.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._machine._calibration import Machine

MANY_FLOWS = 40  # with more, reading every flow's counters is a load of its own
SLOW_TCP_MBPS = 2.0  # below this, a flow's segments travel one by one, and each is acknowledged
_SEGMENT_COST = 1.5  # packets: a TCP segment, and an ACK for every second one

# The wall time of a run in virtual time, in seconds on the machine of docs/benchmarks.md.
_WALL_START = 6.0  # to boot, and to end
_WALL_PER_SWITCH = 0.3
_WALL_PER_FLOW = 0.005
_WALL_PER_TRANSFER = 0.018
_WALL_PER_SECOND = 0.1  # of traffic, for reading the counters
# Each flow's first so many packets a second travel one by one, with a timer each. Those beyond them go in batches.
_LONE_PACKET_RATE = 8000  # as `packet_load` counts them
_WALL_PER_LONE_PACKET = 8e-6
_WALL_PER_BATCHED_PACKET = 3e-6


@dataclass(frozen=True, kw_only=True)
class MachineProfile:
    """The tuned numbers of one kind of machine."""

    # The share of the packet limit up to which datagrams are made smaller for the sake of precision.
    target_utilization: float
    # The share of it that the flows' rates may take before `auto` leaves real time, or steady UDP is scaled.
    max_rate_utilization: float
    # The packets that each segment of a slow TCP flow counts as.
    slow_segment_cost: float
    # The transfers a second that the controller follows, and the CPUs that it needs for that.
    max_arrival_rate: float
    arrival_cpus: int
    # Whether `source="auto"` may take iperf3.
    suits_iperf3: bool
    # With `MANY_FLOWS`: the default resolution of a run that does not change, in seconds;
    many_flows_resolution: float
    # the factor on the default duration of such a run;
    many_flows_duration_factor: float
    # and the smallest bucket of a queued flow's meter, in seconds of its rate.
    many_flows_min_burst: float

    # What can go wrong on it, and so what the verdict checks. Whether its clock runs on while its CPUs are full;
    can_fall_behind: bool
    # whether a busy host can keep it from running;
    can_stand_still: bool
    # and whether one thread of Open vSwitch forwards every packet.
    has_forwarding_thread: bool
    # The share of the CPUs' time up to which their load does not decide a contest between TCP and other flows.
    max_busy_in_contest: float


HOST = MachineProfile(
    target_utilization=0.7,
    max_rate_utilization=1 / 3,  # senders and receivers need CPU too, which the limit's flood hardly shows
    slow_segment_cost=3.5,  # the switches cannot take lone segments and their ACKs in batches
    max_arrival_rate=90,
    arrival_cpus=2,
    suits_iperf3=True,
    many_flows_resolution=0.5,
    many_flows_duration_factor=1,
    many_flows_min_burst=0.0,
    can_fall_behind=True,
    can_stand_still=False,
    has_forwarding_thread=True,
    max_busy_in_contest=1,
)

# The kernel forwards a packet on the CPU that sent it.
HOST_WITH_KERNEL_DATAPATH = replace(HOST, has_forwarding_thread=False)

GUEST = MachineProfile(
    target_utilization=0.5,  # its one CPU must also keep the time of every queue and delay
    max_rate_utilization=1,
    slow_segment_cost=_SEGMENT_COST,
    max_arrival_rate=6,
    arrival_cpus=1,
    suits_iperf3=False,  # iperf3 makes many system calls, which are slow there
    many_flows_resolution=1.0,  # reading many counters takes much of its CPU
    many_flows_duration_factor=2,  # it sends fewer packets a second, and needs as many to measure by
    many_flows_min_burst=0.3,  # its senders pause for up to 0.2 s, which they must make up
    can_fall_behind=True,
    can_stand_still=True,
    has_forwarding_thread=False,
    max_busy_in_contest=0.5,  # its packets wait while any of its processes is in a system call
)

# Nothing holds up a guest in virtual time, so it needs no allowances. What costs wall time is still avoided.
VIRTUAL = replace(
    GUEST, many_flows_duration_factor=1, many_flows_min_burst=0.0, can_fall_behind=False, can_stand_still=False
)


def profile_of(machine: Machine) -> MachineProfile:
    """Return the tuned numbers for a machine."""
    if machine.virtual:
        return VIRTUAL
    if machine.guest:
        return GUEST
    return HOST_WITH_KERNEL_DATAPATH if machine.datapath == "kernel" else HOST


class FlowLoad(NamedTuple):
    """What one flow asks of the switches."""

    switched_mbps: float  # its rate, summed over the switches that it reaches
    frame_bytes: float
    protocol: str
    allocated_mbps: float | None  # None if it is not metered


def packet_load(flows: Iterable[FlowLoad], machine: Machine) -> float:
    """Return the packets a second that some flows cost the switches, to be held against `machine.packet_limit`."""
    profile = profile_of(machine)
    return sum(flow.switched_mbps * BYTES_PER_MBIT / flow.frame_bytes * _frame_cost(flow, profile) for flow in flows)


def virtual_wall_seconds(*, switches: int, flows: int, transfers: int, duration: float, packets: float) -> float:
    """Estimate the wall time of a run in virtual time. `packets` is its `packet_load`, summed over its `duration`."""
    building = _WALL_START + _WALL_PER_SWITCH * switches + _WALL_PER_FLOW * flows
    lone = min(packets, _LONE_PACKET_RATE * flows * duration)
    forwarding = _WALL_PER_LONE_PACKET * lone + _WALL_PER_BATCHED_PACKET * (packets - lone)
    return building + _WALL_PER_TRANSFER * transfers + _WALL_PER_SECOND * duration + forwarding


def _frame_cost(flow: FlowLoad, profile: MachineProfile) -> float:
    if flow.protocol != "tcp":
        return 1
    if flow.allocated_mbps is not None and flow.allocated_mbps < SLOW_TCP_MBPS:
        return profile.slow_segment_cost
    return _SEGMENT_COST
