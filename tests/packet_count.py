"""An independent count of a run's packets: tcpdump on every host, and a reader of its files.

It shares no code with the lab's measurement, which asks the receivers' sockets and taps the switches' ports. All that
it knows of the lab is that a host's flows take consecutive blocks of source ports.
"""

import base64
import struct
from collections import Counter, defaultdict
from ipaddress import IPv4Address
from typing import NamedTuple

_FIRST_PORT, _PORTS_PER_FLOW = 16384, 32
_TCPDUMP = f"tcpdump -Z root -i any -y LINUX_SLL -s 64 -U ip and src portrange {_FIRST_PORT}-32767"
_FLUSH_SECONDS = 2  # tcpdump reads its buffer once a second
_CLOCK_READING = 0.1  # seconds after the start of traffic

_FILE_HEADER, _COOKED_HEADER, _ETHERNET_HEADER, _IP_HEADER, _UDP_HEADER = 24, 16, 14, 20, 8  # bytes
_RECORD = struct.Struct("=IIII")  # seconds, microseconds, bytes kept, bytes on the wire
_HEADERS = struct.Struct("!2xHH3xB2x4s4sH2xI4xB")  # IPv4's, and the start of TCP's
_TCP = 6


class Packet(NamedTuple):
    """A packet with a payload. Times are seconds from the start of traffic, and sizes are bytes."""

    sent: float
    arrived: float | None
    frame: int
    payload: int
    port: int
    offset: int | None  # of a TCP segment in its stream


def run_counted(experiment, flows):
    """Run an open `Experiment` in virtual time. Return its result, and each flow's packets in the order of sending."""
    addresses = {host: experiment.address(host) for flow in flows for host in (flow.src, flow.dst)}
    for host, address in addresses.items():
        start = f"{_TCPDUMP} -w /run/{address}.pcap >/run/{address}.log 2>&1 &"
        wait = f"until grep -qs listening /run/{address}.log; do sleep 0.05; done"
        experiment.execute(host, "sh", "-c", f"{start} {wait}", timeout=5)
    experiment.wait_until(_CLOCK_READING)
    origin = float(experiment.execute(None, "date", "+%s.%N")) - _CLOCK_READING
    result = experiment.finish()
    experiment.execute(None, "sleep", str(_FLUSH_SECONDS))

    sent, arrived = {}, {}
    for address in addresses.values():
        pcap = base64.b64decode(experiment.execute(None, "base64", "-w0", f"/run/{address}.pcap"))
        for when, header in _read_pcap(pcap):
            (sent if header.src == address else arrived)[header] = when - origin
    assert arrived.keys() <= sent.keys(), "tcpdump missed packets as they were sent"
    return result, _by_flow(flows, addresses, sent, arrived)


class _Header(NamedTuple):
    """What tells a packet from every other of a short run."""

    src: str
    dst: str
    port: int
    ip_id: int
    sequence: int | None
    frame: int
    payload: int


def _read_pcap(pcap):
    """Yield the time and the header of each packet that has a payload."""
    position = _FILE_HEADER
    while position < len(pcap):
        seconds, microseconds, kept, _ = _RECORD.unpack_from(pcap, position)
        position += _RECORD.size
        length, ip_id, protocol, src, dst, port, sequence, data_offset = _HEADERS.unpack_from(
            pcap, position + _COOKED_HEADER
        )
        position += kept
        is_tcp = protocol == _TCP
        payload = length - _IP_HEADER - (4 * (data_offset >> 4) if is_tcp else _UDP_HEADER)
        if payload:
            ends = str(IPv4Address(src)), str(IPv4Address(dst))
            header = _Header(*ends, port, ip_id, sequence if is_tcp else None, length + _ETHERNET_HEADER, payload)
            yield seconds + microseconds / 1e6, header


def _by_flow(flows, addresses, sent, arrived):
    names, blocks_taken = {}, Counter()
    for flow in flows:
        names[addresses[flow.src], addresses[flow.dst], blocks_taken[flow.src]] = flow.name
        blocks_taken[flow.src] += 1
    packets = {flow.name: [] for flow in flows}
    first_sequences = {}
    for header, when in sent.items():
        offset = None
        if header.sequence is not None:
            offset = (header.sequence - first_sequences.setdefault((header.src, header.port), header.sequence)) % 2**32
        name = names[header.src, header.dst, (header.port - _FIRST_PORT) // _PORTS_PER_FLOW]
        packets[name].append(Packet(when, arrived.get(header), header.frame, header.payload, header.port, offset))
    return packets


def arrivals(packets):
    """Return the packets that arrived, in that order, without TCP's duplicates."""
    arrived = sorted((packet for packet in packets if packet.arrived is not None), key=lambda packet: packet.arrived)
    first_copies = {}
    for number, packet in enumerate(arrived):
        first_copies.setdefault(number if packet.offset is None else (packet.port, packet.offset), packet)
    return list(first_copies.values())


def time_of_byte(packets, size):
    """Return when the receivers could have read `size` bytes, or None if never. TCP's are read in order."""
    readable = Counter()  # by port
    waiting = defaultdict(dict)  # by port: the payload at each offset
    for packet in arrivals(packets):
        port = packet.port
        waiting[port][readable[port] if packet.offset is None else packet.offset] = packet.payload
        while readable[port] in waiting[port]:
            readable[port] += waiting[port].pop(readable[port])
        if readable.total() >= size:
            return packet.arrived
    return None
