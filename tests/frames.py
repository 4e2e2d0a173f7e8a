"""Builds Ethernet frames with random payloads. As a program for a host, it sends or counts them on eth0.

`send FILE MBPS SECONDS` repeats the frames in FILE, and prints the bytes that it sent. `count` prints the bytes that
have come in frames that end with `MARK`, those in other frames, and the seconds that this took.
"""

import random
import socket
import struct
import sys
import time
from itertools import cycle

MARK = b"promised"
UDP = 17
_ANY_PROTOCOL = 3
_MORE_FRAGMENTS = 0x2000
_FRAGMENT_BYTES = 1480
_RANDOM = random.Random(0)


def udp(port, size=1000, end=b""):
    """Return a datagram to a port, whose random payload has this `end`."""
    return struct.pack("!HHHH", 4000, port, 8 + size, 0) + _RANDOM.randbytes(size - len(end)) + end


def ipv4(src, dst, payload, options=b"", fragment=0):
    """Return the Ethernet type and the bytes of a packet of UDP."""
    length = 20 + len(options)
    fields = (0x40 | length // 4, 0, length + len(payload), 1, fragment, 64, UDP, 0)
    header = struct.pack("!BBHHHBBH", *fields) + socket.inet_aton(src) + socket.inet_aton(dst) + options
    checksum = -int.from_bytes(header, "big") % 0xFFFF
    return b"\x08\x00" + header[:10] + checksum.to_bytes(2, "big") + header[12:] + payload


def fragments(src, dst, datagram):
    """Return what `ipv4` does for each fragment of a datagram."""
    packets = []
    for start in range(0, len(datagram), _FRAGMENT_BYTES):
        end = start + _FRAGMENT_BYTES
        more = _MORE_FRAGMENTS if end < len(datagram) else 0
        packets.append(ipv4(src, dst, datagram[start:end], fragment=more | start // 8))
    return packets


def ipv6(src, dst, payload, *, has_options=False):
    """Return the Ethernet type and the bytes of a packet of UDP, with a header of destination options or without."""
    protocol = UDP
    if has_options:
        protocol, payload = 60, bytes([UDP, 0, 1, 4, 0, 0, 0, 0]) + payload
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, address) for address in (src, dst))
    return b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload


def frame(src, dst, packet, tags=()):
    """Return a frame between two MAC addresses. Each of its VLAN `tags` is four bytes, as a number."""
    return bytes.fromhex((dst + src).replace(":", "")) + struct.pack(f"!{len(tags)}I", *tags) + packet


def send(raw, path, mbps, seconds):
    with open(path) as lines:
        frames = cycle([bytes.fromhex(line) for line in lines])
    byte_rate = mbps * 125_000
    sent = 0
    start = time.monotonic()
    while sent < byte_rate * seconds:
        time.sleep(max(0, start + sent / byte_rate - time.monotonic()))
        sent += raw.send(next(frames))
    print(sent)


def count(raw):
    """Count from the first large frame, until none has come for half a second."""
    print("ready", flush=True)
    marked = others = 0
    times = []
    while not times or time.monotonic() < times[-1] + 0.5:
        try:
            data, (_, _, kind, *_) = raw.recvfrom(65536)
        except TimeoutError:
            continue
        if kind == socket.PACKET_OUTGOING or len(data) < 500:
            continue
        times.append(time.monotonic())
        if data.endswith(MARK):
            marked += len(data)
        else:
            others += len(data)
    print(marked, others, times[-1] - times[0])


if __name__ == "__main__":
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        if sys.argv[1] == "send":
            raw.bind(("eth0", 0))
            send(raw, sys.argv[2], *map(float, sys.argv[3:]))
        else:
            raw.bind(("eth0", _ANY_PROTOCOL))
            raw.settimeout(0.1)
            count(raw)
