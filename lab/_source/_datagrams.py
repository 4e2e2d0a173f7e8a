"""Sends and counts many datagrams in one system call: sendmmsg(2) and recvmmsg(2), which Python does not wrap."""

from __future__ import annotations

import ctypes
import socket

_MAX_MESSAGES = 1024  # that the kernel takes in one call
_MAX_PAYLOAD = 1 << 16  # bytes
_LIBC = ctypes.CDLL(None)


class _IoVector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _MessageHeader(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint),
        ("vectors", ctypes.POINTER(_IoVector)),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    _fields_ = (("header", _MessageHeader), ("length", ctypes.c_uint))


class DatagramBatches:
    """Sends on non-blocking sockets, and discards what they receive. It is for one thread at a time.

    A payload is zeros after the number of its batch, which tells apart two datagrams that have one IPv4 id.
    """

    def __init__(self) -> None:
        self._data = ctypes.create_string_buffer(_MAX_PAYLOAD)
        self._batch_number = ctypes.c_uint32.from_buffer(self._data)
        self._payload = _IoVector(ctypes.addressof(self._data), 0)
        message = _Message(_MessageHeader(vectors=ctypes.pointer(self._payload), vector_count=1))
        self._outgoing = (_Message * _MAX_MESSAGES)(*[message for _ in range(_MAX_MESSAGES)])
        self._incoming = (_Message * _MAX_MESSAGES)()  # with no room for a payload
        words = memoryview(self._incoming).cast("B").cast("I")
        self._lengths = words[_Message.length.offset // words.itemsize :: ctypes.sizeof(_Message) // words.itemsize]

    def send(self, sender: socket.socket, payload_bytes: int, count: int) -> None:
        """Send `count` datagrams, or as many as a connected socket takes."""
        self._payload.length = payload_bytes
        for start in range(0, count, _MAX_MESSAGES):
            self._batch_number.value += 1
            _LIBC.sendmmsg(sender.fileno(), self._outgoing, min(count - start, _MAX_MESSAGES), 0)

    def receive(self, receiver: socket.socket) -> int:
        """Empty a socket, and return the bytes of payload that it held."""
        total = 0
        count = _MAX_MESSAGES
        while count == _MAX_MESSAGES:  # with MSG_TRUNC, each datagram's whole length is given
            count = _LIBC.recvmmsg(receiver.fileno(), self._incoming, _MAX_MESSAGES, int(socket.MSG_TRUNC), None)
            total += sum(self._lengths[: max(count, 0)])
        return total
