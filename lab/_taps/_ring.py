"""A packet socket with a receive ring (`PACKET_RX_RING`, version 2), read as NumPy records.

The kernel stamps each packet and copies it into shared memory, so reading costs no system call.
"""

from __future__ import annotations

import ctypes
import mmap
import socket
import struct
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Frames = NDArray[Any]  # records with the fields of `_FIELDS`, and the captured bytes as `frame`

ETHERNET_HEADER, IPV4_HEADER, UDP_HEADER = 14, 20, 8  # bytes

# Opcodes of classic BPF.
LOAD_WORD, LOAD_HALF_WORD = 0x20, 0x28
JUMP_IF_EQUAL, JUMP_IF_ABOVE, JUMP_IF_AT_LEAST = 0x15, 0x25, 0x35
RETURN = 0x06  # the bytes of the packet to keep
_INTERFACE_INDEX = 0xFFFFF008  # the offset at which BPF loads it

_ETH_P_ALL = 3
_SO_ATTACH_FILTER = 26
_SOL_PACKET = 263
_PACKET_RX_RING, _PACKET_STATISTICS, _PACKET_VERSION = 5, 6, 10
_TPACKET_V2 = 1
_TP_STATUS_KERNEL, _TP_STATUS_USER = 0, 1

_BLOCK_BYTES = 1 << 14
_SLOTS_AT_ONCE = 2048
READ_INTERVAL = 0.1  # seconds

_FRAME = 66  # where in its slot an Ethernet frame begins
_IP = _FRAME + ETHERNET_HEADER
_TRANSPORT = _IP + IPV4_HEADER
# Each field's type and offset in a slot: `tpacket2_hdr`, `sockaddr_ll`, then an IPv4 packet without options.
_FIELDS = {
    "status": ("u4", 0),
    "length": ("u4", 4),
    "captured_length": ("u4", 8),
    "seconds": ("u4", 16),
    "nanoseconds": ("u4", 20),
    "interface": ("i4", 36),
    "direction": ("u1", 42),
    "src_mac_prefix": (">u2", _FRAME + 6),  # its first two bytes
    "ip_length": (">u2", _IP + 2),
    "ip_id": (">u2", _IP + 4),
    "protocol": ("u1", _IP + 9),
    "src": (">u4", _IP + 12),
    "dst": (">u4", _IP + 16),
    "src_port": (">u2", _TRANSPORT),
    "dst_port": (">u2", _TRANSPORT + 2),
    "tcp_sequence": (">u4", _TRANSPORT + 4),
    "udp_payload": (">u4", _TRANSPORT + UDP_HEADER),  # its first word
    "tcp_offset": ("u1", _TRANSPORT + 12),
}


class BpfInstruction(NamedTuple):
    """An instruction of classic BPF. A jump skips so many instructions."""

    opcode: int
    constant: int
    skip_if_true: int = 0
    skip_if_false: int = 0

    def pack(self) -> bytes:
        """Return it as a `struct sock_filter`."""
        return struct.pack("HBBI", self.opcode, self.skip_if_true, self.skip_if_false, self.constant)


def device_filter(devices: Iterable[str], snap_length: int) -> list[BpfInstruction]:
    """Return a filter that keeps `snap_length` bytes of each packet at some devices, and nothing of any other."""
    indices = set(map(socket.if_nametoindex, devices))
    # One test for each run of consecutive indices keeps the program short.
    firsts = sorted(index for index in indices if index - 1 not in indices)
    lasts = sorted(index for index in indices if index + 1 not in indices)
    program = [BpfInstruction(LOAD_WORD, _INTERFACE_INDEX)]
    for first, last in zip(firsts, lasts, strict=True):
        program += [
            BpfInstruction(JUMP_IF_AT_LEAST, first, skip_if_false=2),
            BpfInstruction(JUMP_IF_ABOVE, last, skip_if_true=1),
            BpfInstruction(RETURN, snap_length),
        ]
    return [*program, BpfInstruction(RETURN, 0)]


def header_lengths(frames: Frames) -> Frames:
    """Return the bytes of each frame's Ethernet, IPv4 and TCP or UDP headers."""
    tcp_header = 4 * (frames["tcp_offset"] >> 4)
    return ETHERNET_HEADER + IPV4_HEADER + np.where(frames["protocol"] == socket.IPPROTO_TCP, tcp_header, UDP_HEADER)


def slot_bytes(snap_length: int) -> int:
    """Return the room that one packet takes in a ring: the next power of two."""
    return 1 << (_FRAME + snap_length - 1).bit_length()


class PacketRing:
    """Passes `on_frames` the packets that a filter keeps, on any device of our network namespace, in order.

    The ring has about `ring_bytes`, and holds `snap_length` bytes of each packet. It is read every `interval` seconds.
    After `close`, `missed` counts the packets that found it full.
    """

    def __init__(
        self,
        program: Sequence[BpfInstruction],
        snap_length: int,
        ring_bytes: int,
        on_frames: Callable[[Frames], None],
        interval: float = READ_INTERVAL,
    ) -> None:
        self.missed = 0
        self._on_frames = on_frames
        self._next_slot = 0
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
        code = ctypes.create_string_buffer(b"".join(instruction.pack() for instruction in program))
        sock_fprog = struct.pack("HP", len(program), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, sock_fprog)

        slot = slot_bytes(snap_length)
        blocks = max(1, ring_bytes // _BLOCK_BYTES)
        tpacket_req = struct.pack("4I", _BLOCK_BYTES, blocks, slot, blocks * _BLOCK_BYTES // slot)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_VERSION, _TPACKET_V2)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_RX_RING, tpacket_req)
        self._take_drop_count()  # of the time before there was a filter
        self._memory = mmap.mmap(self._socket.fileno(), blocks * _BLOCK_BYTES)
        self._slots = np.frombuffer(self._memory, f"V{slot}")
        fields = {**_FIELDS, "frame": (f"({slot - _FRAME},)u1", _FRAME)}
        formats, offsets = zip(*fields.values(), strict=True)
        self._layout = np.dtype({"names": list(fields), "formats": formats, "offsets": offsets})

        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._read_until_closed, args=[interval], daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Pass on the last packets, and stop. It may be called again."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._thread.join()
        self._read()
        self.missed = self._take_drop_count()
        del self._slots  # the map cannot be closed while a view of it exists
        self._memory.close()
        self._socket.close()

    def _read_until_closed(self, interval: float) -> None:
        while not self._closing.wait(interval):
            self._read()

    def _read(self) -> None:
        """Copy out the filled slots, at most once round the ring, and hand them back to the kernel."""
        status = self._slots.view(self._layout)["status"]
        parts = []
        total = 0
        while total < len(status) and status[self._next_slot] & _TP_STATUS_USER:
            start = self._next_slot
            filled = status[start : start + _SLOTS_AT_ONCE] & _TP_STATUS_USER
            count = len(filled) if filled.all() else int(filled.argmin())
            parts.append(self._slots[start : start + count].copy())
            status[start : start + count] = _TP_STATUS_KERNEL
            total += count
            self._next_slot = (start + count) % len(status)
        if parts:
            self._on_frames(np.concatenate(parts).view(self._layout))

    def _take_drop_count(self) -> int:
        """Read and reset the number of packets that found the ring full."""
        _, drops = struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        return int(drops)
