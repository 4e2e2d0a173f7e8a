"""Checks that the switches are wired as the fabric says.

A switch reports its ports, so one that is missing or does not forward is known at once. Where the cables lead is
found by probes, which are sent in rounds:

1. A frame is sent over each link, and each host is asked for its addresses at its own port, by ARP or by neighbour
   discovery.
2. An address that got no answer is asked for at the other hosts' ports.

The frames on links and the hosts' answers are addressed to `PROBE_MAC`, which a rule sends to the controller. Silence
is no finding, since a host may be off. A finding is an answer that came only at a wrong port.

A host that floods `PROBE_MAC` would keep the controller busy, so probes are then paused, and the rule is taken away.
"""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from ipaddress import IPv4Address, IPv6Address
from itertools import islice
from typing import NamedTuple

from fairmeter.controller._rules._fabric import LOCAL, PROBE_MAC, Fabric, Port, PortState

_ROUND_INTERVAL = 10.0  # seconds
_SETTLED_ROUND_INTERVAL = 60.0  # seconds, after a round in which every answer came at the right port
_FLOOD_FRAMES = 500  # from one port in a round, beyond those that the probes may cause
_MAX_ANSWERS_PER_TARGET = 4  # at one port in a round
_FLOOD_PAUSE = 60.0  # seconds
_MAX_FRAMES_PER_POLL = 200  # of step 2, which grows with the square of the silent hosts

_PROBE_MAC = bytes.fromhex(PROBE_MAC.replace(":", ""))
_BROADCAST_MAC = bytes.fromhex("ffffffffffff")
_MULTICAST_MAC_PREFIX = bytes.fromhex("3333")  # of IPv6
_MIN_FRAME = 60  # bytes

# Each of these starts with the EtherType.
_ARP_REQUEST = bytes.fromhex("0806 0001 0800 06 04 0001")  # ARP's fields up to the operation
_ARP_REPLY = bytes.fromhex("0806 0001 0800 06 04 0002")
_LINK_PROBE = bytes.fromhex("88b5")  # kept for experiments; the number of the arc follows
_IPV6 = bytes.fromhex("86dd")

_ICMPV6 = 58
_SOLICITATION, _ADVERTISEMENT = 135, 136  # types of ICMPv6
_SOURCE_MAC_OPTION = bytes.fromhex("01 01")  # its type, and its length in units of 8 bytes
_HOP_LIMIT = 255  # which neighbour discovery requires
_IPV6_VERSION = 6 << 28  # the header's first word
_PROBE_IPV6 = IPv6Address("fe80::fa:1eff:fe00:2").packed  # the link-local address that goes with `PROBE_MAC`
_SOLICITED_NODE_PREFIX = IPv6Address("ff02::1:ff00:0").packed[:13]

# Places in a frame:
_ETHER_TYPE = 12
_ARC = slice(14, 18)
_ARP_SENDER = slice(28, 32)
_ICMPV6_TYPE = slice(54, 55)
_ADVERTISED = slice(62, 78)

Address = IPv4Address | IPv6Address
Target = Address | int
"""What a probe looks for: a host's address, or the far end of the arc with this number."""


class Wiring(NamedTuple):
    """What is wrong with the wiring. The `warnings` may be intended."""

    errors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class WiringCheck:
    """Compares a fabric with the switches. One thread calls `poll`, and any may call `receive`.

    Args:
        send: sends frames, each out of its port.

    Attributes:
        findings: as of the last `poll`.
        flooding_port: the port whose flood has paused the probes, if one has. The fabric must not be `probed` then.
    """

    def __init__(self, send: Callable[[Sequence[tuple[Port, bytes]]], None]) -> None:
        self.findings = Wiring()
        self.flooding_port: Port | None = None
        self._pause_end = -math.inf
        self._frame_counts: Counter[Port] = Counter()  # in this round
        self._send = send
        self._fabric: Fabric | None = None
        self._ports: Mapping[Port, PortState] = {}
        self._owners: Mapping[Port, str] = {}
        self._expected: Mapping[Target, Port] = {}  # where each target of this round should be heard
        self._heard: set[tuple[Target, Port]] = set()  # in this round
        self._heard_before: Set[tuple[Target, Port]] = frozenset()  # in the last one
        self._search: Iterator[tuple[Port, bytes]] | None = None  # what is left of step 2
        self._round_start = -math.inf

    def receive(self, port: Port, frame: bytes) -> None:
        """Take a frame that came in at a port, and was sent to the controller."""
        if not frame.startswith(_PROBE_MAC):
            return
        self._frame_counts[port] += 1
        target = _target_of(frame)
        if target is not None and target in self._expected:
            self._heard.add((target, port))

    def poll(self, fabric: Fabric, ports: Mapping[Port, PortState], now: float) -> bool:
        """Send the probes that are due, and update the `findings`. Returns whether they have changed.

        `ports` has all the ports of the connected switches, and `now` is on the monotonic clock.
        """
        self._follow_flood(now)
        if (fabric, ports) != (self._fabric, self._ports):
            self._fabric = fabric
            self._ports = ports
            self._owners = _describe_owners(fabric)
            self._heard = set()
            self._start_round(fabric, now)
        elif self._search is not None and (frames := list(islice(self._search, _MAX_FRAMES_PER_POLL))):
            self._send(frames)
        elif now >= self._round_start + self._round_interval():
            self._start_round(fabric, now)
        before = self.findings
        errors, warnings = self._port_faults(fabric)
        if self.flooding_port:
            flooder = _describe_port(self.flooding_port, fabric)
            warnings += (f"{flooder} floods {PROBE_MAC}, so where hosts and links lead is not being checked",)
        self.findings = Wiring((*errors, *self._misplaced(fabric)), warnings)
        return self.findings != before

    def _follow_flood(self, now: float) -> None:
        """Begin or end a pause."""
        if now >= self._pause_end:
            self.flooding_port = None
        limit = _FLOOD_FRAMES + _MAX_ANSWERS_PER_TARGET * len(self._expected)
        for port, count in self._frame_counts.copy().items():
            if count > limit and self.flooding_port is None:
                self.flooding_port = port
                self._pause_end = now + _FLOOD_PAUSE
        if self.flooding_port:
            self._frame_counts = Counter()

    def _round_interval(self) -> float:
        is_settled = self._heard.issuperset(self._expected.items())
        return _SETTLED_ROUND_INTERVAL if is_settled else _ROUND_INTERVAL

    def _start_round(self, fabric: Fabric, now: float) -> None:
        usable = {port for port, state in self._ports.items() if state.is_usable and fabric.probed}
        expected: dict[Target, Port] = {}
        frames = []
        for address, host in _probed_addresses(fabric).items():
            if (port := fabric.port_of(host)) in usable:
                expected[address] = port
                frames.append((port, address_probe(address, _PROBE_MAC)))
        # Someone else's controller would flood a link's probe, and so might a switch that we have not set up.
        if fabric.forwarding == "fairmeter" and fabric.names.keys() <= {dpid for dpid, _ in self._ports}:
            for arc, port in enumerate(fabric.ports):
                if port in usable:
                    expected[arc] = fabric.ports[arc ^ 1]
                    frames.append((port, _link_probe(arc)))
        self._heard_before, self._heard = self._heard.copy(), set()
        self._expected = expected
        self._frame_counts = Counter()
        self._search = self._search_frames(fabric, usable)
        self._round_start = now
        self._send(frames)

    def _search_frames(self, fabric: Fabric, usable: Set[Port]) -> Iterator[tuple[Port, bytes]]:
        """Yield the frames of step 2. A host's own port is asked again, since it may have lost the first probe."""
        for address, owner in _probed_addresses(fabric).items():
            if address not in self._expected or (address, self._expected[address]) in self._heard:
                continue
            probe = address_probe(address, _PROBE_MAC)
            yield self._expected[address], probe
            for name, host in fabric.attachments.items():
                may_proxy = any(address in prefix for prefix in host.addresses)  # as a gateway does
                if name != owner and not may_proxy and fabric.port_of(name) in usable:
                    yield fabric.port_of(name), probe

    def _port_faults(self, fabric: Fabric) -> Wiring:
        """Describe the ports of connected switches that are missing, or that do not forward."""
        connected = {dpid for dpid, _ in self._ports}
        errors = []
        warnings = []
        for port, owner in self._owners.items():
            subject = f"{owner}: {_describe_port(port, fabric)}"
            if port not in self._ports:
                if port[0] not in connected:
                    continue
                if port in fabric.ports:  # the link may be yet to come, and flows go around it as if it were down
                    warnings.append(f"{subject} does not exist")
                else:
                    errors.append(f"{subject} does not exist")
            elif not self._ports[port].forwards:
                message = f"{subject} does not forward: it is set to no-forward or no-receive"
                may_be_spanning_tree = fabric.forwarding == "existing" and port in fabric.ports
                if may_be_spanning_tree:
                    warnings.append(message)
                else:
                    errors.append(message)
        return Wiring(tuple(errors), tuple(warnings))

    def _misplaced(self, fabric: Fabric) -> list[str]:
        """Describe the hosts and links that were heard at a wrong port, and not their own, in the last two rounds."""
        heard = self._heard.copy()
        answered = {target for target, _ in heard}
        heard |= {(target, port) for target, port in self._heard_before if target not in answered}
        hosts = _probed_addresses(fabric)
        messages = []
        for target, port in heard:
            expected = self._expected.get(target)
            if expected is None or (target, expected) in heard:
                continue
            found = _describe_port(port, fabric)
            if port in self._owners:
                found += f", which belongs to {self._owners[port]}"
            if isinstance(target, int):
                start = fabric.ports[target]
                messages.append(f"{self._owners[start]}: {_describe_port(start, fabric)} leads to {found}")
            else:
                own = _describe_port(expected, fabric)
                messages.append(f"host {hosts[target]}: {target} answers at {found}, and not at {own}")
        return sorted(messages)


def _probed_addresses(fabric: Fabric) -> dict[Address, str]:
    """Return the name of the host of each single address. A wider prefix has no address that is sure to answer."""
    return {
        prefix.network_address: name
        for name, host in fabric.attachments.items()
        for prefix in host.addresses
        if prefix.num_addresses == 1
    }


def _describe_owners(fabric: Fabric) -> dict[Port, str]:
    """Name the link or the host of each port."""
    owners = {port: f"link {fabric.link_name(arc // 2)}" for arc, port in enumerate(fabric.ports)}
    return owners | {fabric.port_of(host): f"host {host}" for host in fabric.attachments}


def _describe_port(port: Port, fabric: Fabric) -> str:
    dpid, number = port
    return f"port {'LOCAL' if number == LOCAL else number} of {fabric.names.get(dpid, hex(dpid))}"


def address_probe(address: Address, mac: bytes) -> bytes:
    """Build a frame that asks who has an address, and has the answer sent to `mac`.

    For IPv4 it is an ARP request from no address (RFC 5227), which a host answers without remembering the asker.
    """
    if isinstance(address, IPv6Address):
        return _neighbour_solicitation(address, mac)
    sender = mac + bytes(4)
    target = bytes(6) + address.packed
    frame = _BROADCAST_MAC + mac + _ARP_REQUEST + sender + target
    return frame.ljust(_MIN_FRAME, b"\0")


def _neighbour_solicitation(address: IPv6Address, mac: bytes) -> bytes:
    """Build the frame of RFC 4861, section 4.3."""
    group = _SOLICITED_NODE_PREFIX + address.packed[len(_SOLICITED_NODE_PREFIX) :]
    body = address.packed + _SOURCE_MAC_OPTION + mac
    icmp_header = struct.Struct("!BxH4x")  # type and checksum
    length = icmp_header.size + len(body)
    pseudo_header = _PROBE_IPV6 + group + struct.pack("!II", length, _ICMPV6)
    checksum = _internet_checksum(pseudo_header + icmp_header.pack(_SOLICITATION, 0) + body)
    ethernet = _MULTICAST_MAC_PREFIX + group[-4:] + mac + _IPV6
    ip_header = struct.pack("!IHBB", _IPV6_VERSION, length, _ICMPV6, _HOP_LIMIT) + _PROBE_IPV6 + group
    return ethernet + ip_header + icmp_header.pack(_SOLICITATION, checksum) + body


def _internet_checksum(data: bytes) -> int:
    """Return the checksum of RFC 1071. A one's complement sum of 16-bit words is a remainder modulo 0xFFFF."""
    return -int.from_bytes(data, "big") % 0xFFFF


def _link_probe(arc: int) -> bytes:
    frame = _PROBE_MAC + _PROBE_MAC + _LINK_PROBE + struct.pack("!I", arc)
    return frame.ljust(_MIN_FRAME, b"\0")


def _target_of(frame: bytes) -> Target | None:
    """Return what a frame to `PROBE_MAC` answers for, or None if it has nothing to do with a probe."""
    if frame.startswith(_LINK_PROBE, _ETHER_TYPE) and len(frame) >= _ARC.stop:
        return int.from_bytes(frame[_ARC], "big")
    if frame.startswith(_ARP_REPLY, _ETHER_TYPE) and len(frame) >= _ARP_SENDER.stop:
        return IPv4Address(frame[_ARP_SENDER])
    is_advertisement = frame.startswith(_IPV6, _ETHER_TYPE) and frame[_ICMPV6_TYPE] == bytes([_ADVERTISEMENT])
    if is_advertisement and len(frame) >= _ADVERTISED.stop:
        return IPv6Address(frame[_ADVERTISED])
    return None
