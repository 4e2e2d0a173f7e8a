"""A packet socket whose packets the kernel stamps and copies into shared memory, so reading costs no system call."""

from __future__ import annotations

import ctypes
import mmap
import socket
import struct
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Frames = NDArray[Any]
Instruction = tuple[int, int, int, int]  # of classic BPF: code, jump if true, jump if false, constant

LOAD_WORD, LOAD_HALF, IF_EQUAL, IF_ABOVE, IF_AT_LEAST, RETURN = 0x20, 0x28, 0x15, 0x25, 0x35, 0x06
FRAME_AT = 66  # where in its slot an Ethernet frame begins
_INTERFACE = 0xFFFFF008  # the word that BPF loads to learn a packet's interface
_SOL_PACKET, _RX_RING, _STATISTICS, _VERSION, _TPACKET_V2, _ATTACH_FILTER = 263, 5, 6, 10, 1, 26
_ALL_PROTOCOLS = 3
_BLOCK = 1 << 14
_BEAT = 0.1  # seconds between readings

# Of `tpacket2_hdr` and `sockaddr_ll`, then of an IPv4 packet without options: each field's type and offset.
_FIELDS = {
    "status": ("u4", 0),
    "length": ("u4", 4),
    "kept": ("u4", 8),
    "seconds": ("u4", 16),
    "nanoseconds": ("u4", 20),
    "interface": ("i4", 36),
    "direction": ("u1", 42),
    "ip_length": (">u2", FRAME_AT + 16),
    "ip_id": (">u2", FRAME_AT + 18),
    "protocol": ("u1", FRAME_AT + 23),
    "src": (">u4", FRAME_AT + 26),
    "dst": (">u4", FRAME_AT + 30),
    "src_port": (">u2", FRAME_AT + 34),
    "dst_port": (">u2", FRAME_AT + 36),
    "tcp_offset": ("u1", FRAME_AT + 46),
}


def at_devices(devices: Iterable[str], keep: int) -> list[Instruction]:
    """The end of a filter that keeps so many bytes of each packet at some devices, and nothing of any other."""
    numbers = set(map(socket.if_nametoindex, devices))
    firsts = sorted(number for number in numbers if number - 1 not in numbers)
    lasts = sorted(number for number in numbers if number + 1 not in numbers)
    program = [(LOAD_WORD, 0, 0, _INTERFACE)]
    for first, last in zip(firsts, lasts, strict=True):
        program += [(IF_AT_LEAST, 0, 2, first), (IF_ABOVE, 1, 0, last), (RETURN, 0, 0, keep)]
    return [*program, (RETURN, 0, 0, 0)]


def header_lengths(frames: Frames) -> Frames:
    """The bytes of each frame's Ethernet, IPv4 and TCP or UDP headers."""
    return 34 + np.where(frames["protocol"] == socket.IPPROTO_TCP, 4 * (frames["tcp_offset"] >> 4), 8)


class PacketRing:
    """Hands `take` the packets that a filter keeps, on any device of our network namespace, in order.

    It holds about `room` bytes between readings, `keep` of each packet. `missed` counts those that found it full.
    """

    def __init__(self, program: Sequence[Instruction], keep: int, room: int, take: Callable[[Frames], None]) -> None:
        self.missed = 0
        self._take, self._next = take, 0
        slot, blocks = 1 << (FRAME_AT + keep - 1).bit_length(), max(1, room // _BLOCK)
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
        self._socket.setsockopt(
            socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
        )
        self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
        self._socket.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("4I", _BLOCK, blocks, slot, blocks * _BLOCK // slot))
        self._read_missed()  # before there was a filter
        self._memory = mmap.mmap(self._socket.fileno(), blocks * _BLOCK)
        fields = {**_FIELDS, "frame": (f"({slot - FRAME_AT},)u1", FRAME_AT)}
        kinds, offsets = zip(*fields.values(), strict=True)
        self._layout = np.dtype({"names": list(fields), "formats": kinds, "offsets": offsets})
        self._slots = np.frombuffer(self._memory, f"V{slot}")
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Take the last packets, and stop. It may be called again."""
        if not self._closing.is_set():
            self._closing.set()
            self._thread.join()
            self._read()
            self.missed = self._read_missed()
            del self._slots
            self._memory.close()
            self._socket.close()

    def _follow(self) -> None:
        while not self._closing.wait(_BEAT):
            self._read()

    def _read(self) -> None:
        status, parts, total = self._slots.view(self._layout)["status"], [], 0
        while total < len(status) and status[self._next] & 1:
            filled = status[self._next : self._next + 2048] & 1
            end = self._next + (len(filled) if filled.all() else int(filled.argmin()))
            parts.append(self._slots[self._next : end].copy())
            status[self._next : end] = 0
            total += end - self._next
            self._next = end % len(status)
        if parts:
            self._take(np.concatenate(parts).view(self._layout))

    def _read_missed(self) -> int:
        return int(struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1])
