"""Measures how many packets a lab's switches can forward, once for each kernel and datapath, and caches the figure.

The measurement is a flood in a private lab of its own. One process sends full datagrams through two switches, whose
ports have the qdiscs of a run, and reads them as they come back. Only a window of them is in flight, so none is lost,
and the slowest part sets the pace.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import socket
import sys
import time
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from select import select
from typing import NamedTuple

from fairmeter._errors import RunError
from fairmeter.controller._qdiscs._shaping import UNLIMITED, LinkSizing, build_commands
from fairmeter.controller._rules._tables import LABEL_PREFIX
from fairmeter.lab._guest._image import host_facts, in_guest
from fairmeter.lab._guest._recipe import recipe_digest
from fairmeter.lab._machine._environment import cpu_times, iperf_spins
from fairmeter.lab._machine._kernels import Kernel, datapath_on
from fairmeter.lab._machine._ovs import choose_datapath, start_daemons
from fairmeter.lab._machine._sandbox import set_up_namespaces
from fairmeter.lab._testbed._testbed import least_impairment
from fairmeter.system import ip, ovs, tc
from fairmeter.system.programs import renice
from fairmeter.system.rpc import Child, serve
from fairmeter.system.user_cache import cache_folder

# The share of the flood's rate that a run may plan for. A run also meters, queues and counts, and must keep time.
# A guest's flood already shares its one CPU with the sender and the receiver.
_SAFE_SHARE = {"user": 0.7, "kernel": 0.5, "guest": 0.7}
_CACHE_VERSION = 3  # raise it when the flood or the shares change
_FLOOD_CPUS = 2  # the sender's and the switch daemon's
_LOAD_SAMPLE = 0.2  # seconds
_MAX_OTHER_LOAD = 0.5  # CPUs, on a machine that counts as quiet

_SWITCHES = "s1", "s2"
_WINDOW = 64  # datagrams in flight
_PAYLOAD_BYTES = 1448
_SAMPLES = 15
_SAMPLE_SECONDS = 0.1
_SAMPLE_RANK = 3  # other work can only slow a sample, so the third best says most about the machine
_DRAIN_SECONDS = 0.005
_PORT = 9
_HEADROOM = 0.01
# Both ends are in one namespace. The last switch readdresses a datagram, so that it seems to come from afar.
_SENDER, _SENDERS_PEER = "10.0.1.1", "10.0.1.2"
_RECEIVER, _RECEIVERS_PEER = "10.0.2.1", "10.0.2.2"
# A label, so that the ports queue its packets as a flow's.
_SENDER_MAC = f"{LABEL_PREFIX.to_bytes(2, 'big').hex(':')}:00:00:00:01"
_RECEIVER_MAC = "02:00:00:00:00:02"


class Machine(NamedTuple):
    """What a run must know of the machine that it will have."""

    packet_limit: int = 70_000  # packets a second, counted at every switch; the default suits two cores in userspace
    cpus: int = 2
    guest: bool = False
    iperf_spins: bool = False  # whether iperf3 takes a whole CPU for each UDP sender
    virtual: bool = False  # whether its clock is virtual, so that no load is too much
    datapath: str = "user"  # Open vSwitch's: `user` or `kernel`

    @classmethod
    def in_virtual_time(cls) -> Machine:
        """Return what a lab in virtual time has, on any host."""
        return cls(packet_limit=sys.maxsize, cpus=1, guest=True, virtual=True, datapath="kernel")


def calibrate(kernel: Kernel, datapath: str, *, afresh: bool = False) -> Machine:
    """Describe the machine that a lab on a kernel has. The first time, and `afresh`, that takes a few seconds."""
    if kernel.virtual:
        return Machine.in_virtual_time()._replace(iperf_spins=iperf_spins())
    guest = kernel.guest or in_guest()
    cpus = 1 if guest else len(os.sched_getaffinity(0))
    datapath = datapath_on(kernel, datapath)
    cache_file = _cache_file(guest, cpus, datapath)
    if afresh:
        _packet_limit.cache_clear()
        with suppress(OSError):
            cache_file.unlink()
    limit = _packet_limit(Kernel(kernel.guest), datapath, cache_file)
    return Machine(packet_limit=limit, cpus=cpus, guest=guest, iperf_spins=iperf_spins(), datapath=datapath)


@cache  # for a user whose cache file cannot be written
def _packet_limit(kernel: Kernel, datapath: str, cache_file: Path) -> int:
    """Return the cached limit, or measure it. One from a busy machine is measured again once the machine is quiet."""
    cached, was_quiet = _read_cache(cache_file)
    if was_quiet:
        return cached
    quiet = _is_quiet()
    if cached and not quiet:
        return cached

    whose = "the guest's" if kernel.guest else "this machine's"
    caveat = "" if quiet else "; the machine is busy, so this will be repeated when it is not"
    logging.getLogger("fairmeter.progress").info("measuring what %s switches can carry%s", whose, caveat)
    with closing(Child("the lab", __name__, kernel.lab_command())) as lab:
        flood_rate = lab.call("measure", datapath)
    share = _SAFE_SHARE["guest" if kernel.guest or in_guest() else datapath]
    limit = int(float(f"{share * flood_rate:.2g}"))  # to two significant digits

    with suppress(OSError):
        cache_file.parent.mkdir(parents=True, exist_ok=True)
        temporary = cache_file.with_suffix(f".{os.getpid()}")
        temporary.write_text(json.dumps({"limit": limit, "quiet": quiet}))
        temporary.replace(cache_file)
    return limit


def _read_cache(cache_file: Path) -> tuple[int, bool]:
    """Return the cached limit and whether the machine was quiet then. The limit is 0 if there is no usable one."""
    with suppress(OSError, ValueError, LookupError, TypeError, OverflowError):
        stored = json.loads(cache_file.read_text())
        limit = int(stored["limit"])
        if limit > 0:
            return limit, bool(stored["quiet"])
    return 0, False


def _is_quiet() -> bool:
    """Return whether the CPUs that a flood can use are idle. A guest cannot tell."""
    if in_guest():
        return False
    busy_before, total_before = cpu_times()
    time.sleep(_LOAD_SAMPLE)
    busy_after, total_after = cpu_times()
    busy_share = (busy_after - busy_before) / max(1, total_after - total_before)
    cpus = len(os.sched_getaffinity(0))
    return cpus * (1 - busy_share) > min(cpus, _FLOOD_CPUS) - _MAX_OTHER_LOAD


def _cache_file(guest: bool, cpus: int, datapath: str) -> Path:
    """Return the cache's path. Machines may share a home, and a container's host name changes, so it has a digest."""
    identity = [_CACHE_VERSION, host_facts(), cpus]
    if guest:
        identity.append(recipe_digest())
    with suppress(OSError):
        identity.append(Path("/etc/machine-id").read_text())
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]
    kernel = "guest" if guest else "host"
    return cache_folder() / f"packet-limit-{kernel}-{datapath}-{digest}"


class _Flood:
    """The measurement, as the lab's first process serves it."""

    def measure(self, datapath: str) -> float:
        """Return the packets forwarded each second, counted at every switch."""
        _build_network(choose_datapath(datapath))
        renice(os.getpid(), -20)
        with socket.socket(type=socket.SOCK_DGRAM) as sender, socket.socket(type=socket.SOCK_DGRAM) as receiver:
            receiver.bind((_RECEIVER, _PORT))
            receiver.setblocking(False)
            sender.connect((_SENDERS_PEER, _PORT))
            rates = sorted(_sample_rate(sender, receiver) for _ in range(_SAMPLES))
        rate = rates[-_SAMPLE_RANK]
        if not rate:
            raise RunError("the switches forwarded nothing while this machine was being measured")
        return len(_SWITCHES) * rate


def _build_network(datapath: str) -> None:
    """Build the chain near - s1 - s2 - far."""
    ports = "s1-in", "s1-out", "s2-in", "s2-out"
    ip.batch(
        [
            f"link add near address {_SENDER_MAC} type veth peer name s1-in",
            "link add s1-out type veth peer name s2-in",
            f"link add s2-out type veth peer name far address {_RECEIVER_MAC}",
            f"address add {_SENDER}/24 dev near",
            f"address add {_RECEIVER}/24 dev far",
            f"neigh add {_SENDERS_PEER} lladdr {_RECEIVER_MAC} dev near",
            *(f"link set {device} up" for device in ("near", *ports, "far")),
        ]
    )
    ip.disable_offloads("near", "tx")
    if datapath == "kernel":  # a steady flow meets only the datapath's rules, so no daemons are needed
        ovs.dpctl("add-dp", "flood", *ports)
        ipv4 = "eth(),eth_type(0x0800),ipv4()"
        ovs.dpctl("add-flow", "flood", f"in_port(1),{ipv4}", "2")
        ovs.dpctl("add-flow", "flood", f"in_port(3),{ipv4}", f"set(ipv4(src={_RECEIVERS_PEER},dst={_RECEIVER})),4")
    else:
        start_daemons()
        _add_bridge("s1", actions="2")
        _add_bridge("s2", actions=f"mod_nw_src:{_RECEIVERS_PEER},mod_nw_dst:{_RECEIVER},2")
    sizing = LinkSizing(headroom=_HEADROOM)
    impairment = least_impairment(datapath)
    shapes = [sizing.port_shape("near", UNLIMITED)]
    shapes += [sizing.port_shape(device, UNLIMITED, impairment) for device in ("s1-out", "s2-out")]
    tc.batch(command for shape in shapes for command in build_commands(shape))


def _add_bridge(name: str, actions: str) -> None:
    commands = [
        f"add-br {name}",
        f"set bridge {name} datapath_type=netdev fail_mode=secure",
        f"add-port {name} {name}-in",
        f"set interface {name}-in ofport_request=1",
        f"add-port {name} {name}-out",
        f"set interface {name}-out ofport_request=2",
    ]
    ovs.vsctl(*" -- ".join(commands).split())
    ovs.ofctl("add-flow", name, f"in_port=1,udp,actions={actions}")


def _sample_rate(sender: socket.socket, receiver: socket.socket) -> float:
    """Flood for one sample, and return the datagrams that arrived each second."""
    payload = bytes(_PAYLOAD_BYTES)
    buffer = bytearray(1)
    sent = arrived = 0
    start = time.monotonic()
    while (elapsed := time.monotonic() - start) < _SAMPLE_SECONDS:
        for _ in range(_WINDOW - (sent - arrived)):
            sender.send(payload)
            sent += 1
        select([receiver], [], [], _SAMPLE_SECONDS)
        with suppress(BlockingIOError):
            while receiver.recv_into(buffer):
                arrived += 1
    while select([receiver], [], [], _DRAIN_SECONDS)[0]:  # so that the next sample starts with none in flight
        receiver.recv_into(buffer)
    return arrived / elapsed


def main() -> None:
    """Serve the measurement, as the first process of a private lab."""
    set_up_namespaces()
    serve(_Flood())
