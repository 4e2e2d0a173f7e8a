"""Finds how many packets the switches can forward, as the first process of a private lab.

One process sends full datagrams through two switches and shaped links, and reads them as they come back. Only
so many are under way at once, so none is lost, and the slowest part sets the pace.
"""

from __future__ import annotations

import socket
import time
from contextlib import suppress
from select import select

from fairmeter._errors import RunError
from fairmeter.lab._machine._ovs import choose_datapath, start_daemons
from fairmeter.lab._machine._sandbox import set_up_namespaces
from fairmeter.system.programs import execute, renice
from fairmeter.system.rpc import serve

_SWITCHES, _UNDER_WAY, _PAYLOAD = 2, 64, 1448
_SPELLS, _SPELL = 15, 0.1  # how many, and seconds
_MAC = "02:00:00:00:00:02"

# Both ends are in one namespace. The last switch readdresses a datagram, so that it seems to come from afar.
_WIRES = f"""
link add near type veth peer name s1-in
link add s1-out type veth peer name s2-in
link add s2-out type veth peer name far address {_MAC}
address add 10.0.1.1/24 dev near
address add 10.0.2.1/24 dev far
neigh add 10.0.1.2 lladdr {_MAC} dev near
"""
_BRIDGE = """
add-br {0} -- set bridge {0} datapath_type=netdev fail_mode=secure
-- add-port {0} {0}-in -- set interface {0}-in ofport_request=1
-- add-port {0} {0}-out -- set interface {0}-out ofport_request=2
"""


class Flood:
    """What the lab's first process serves."""

    def measure(self, datapath: str) -> float:
        """Packets a second, each counted at every switch."""
        _build(choose_datapath(datapath))
        renice(1, -20)
        with socket.socket(type=socket.SOCK_DGRAM) as sender, socket.socket(type=socket.SOCK_DGRAM) as receiver:
            receiver.bind(("10.0.2.1", 9))
            receiver.setblocking(False)
            sender.connect(("10.0.1.2", 9))
            rates = sorted(_spell(sender, receiver) for _ in range(_SPELLS))
        # Other work can only slow a spell, so one of the best says most about the machine.
        if not (rate := rates[-3]):
            raise RunError("the switches forwarded nothing while this machine was being measured")
        return _SWITCHES * rate


def _build(datapath: str) -> None:
    devices = "near", "s1-in", "s1-out", "s2-in", "s2-out", "far"
    execute("ip", "-batch", "-", stdin=_WIRES + "".join(f"link set {device} up\n" for device in devices))
    execute("ethtool", "-K", "near", "tx", "off")
    if datapath == "kernel":  # its rules are all that a steady flow meets, so it needs no daemons
        execute("ovs-dpctl", "add-dp", "flood", *devices[1:-1])
        for port, actions in (1, "2"), (3, "set(ipv4(src=10.0.2.2,dst=10.0.2.1)),4"):
            execute("ovs-dpctl", "add-flow", "flood", f"in_port({port}),eth(),eth_type(0x0800),ipv4()", actions)
    else:
        start_daemons()
        for name, actions in ("s1", "2"), ("s2", "mod_nw_src:10.0.2.2,mod_nw_dst:10.0.2.1,2"):
            execute("ovs-vsctl", *_BRIDGE.format(name).split())
            execute("ovs-ofctl", "add-flow", name, f"in_port=1,udp,actions={actions}")
    shapers = (
        f"qdisc replace dev {device} root handle 1: htb default 1\n"
        f"class add dev {device} parent 1: classid 1:1 htb rate 100gbit burst 10m cburst 10m quantum 1514\n"
        for device in ("near", "s1-out", "s2-out")
    )
    execute("tc", "-batch", "-", stdin="".join(shapers))


def _spell(sender: socket.socket, receiver: socket.socket) -> float:
    """The datagrams that arrive each second."""
    payload, scratch = bytes(_PAYLOAD), bytearray(1)
    sent = arrived = 0
    start = time.monotonic()
    while (took := time.monotonic() - start) < _SPELL:
        for _ in range(_UNDER_WAY - (sent - arrived)):
            sender.send(payload)
            sent += 1
        select([receiver], [], [], _SPELL)
        with suppress(BlockingIOError):
            while receiver.recv_into(scratch):
                arrived += 1
    while select([receiver], [], [], 0.005)[0]:  # so that the next spell starts afresh
        receiver.recv_into(scratch)
    return arrived / took


def main() -> None:
    """Furnish the sandbox and serve one measurement."""
    set_up_namespaces()
    serve(Flood())
