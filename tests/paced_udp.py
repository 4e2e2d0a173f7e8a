"""Sends UDP at a wire rate, or receives it, as a program for a host.

send ADDRESS PORT MBPS SECONDS
receive PORT                     prints the wire bytes so far whenever it gets SIGUSR1, with the time
"""

import os
import random
import signal
import socket
import sys
import time
from contextlib import suppress

HEADERS = 42  # bytes of Ethernet, IPv4 and UDP
SO_RCVBUFFORCE = 33
PAYLOADS = 1000, 1400  # bytes; sizes vary, so that no sender locks onto the rhythm of a queue


def send(udp, address, port, mbps, seconds):
    sizes = random.Random(port)
    due = time.monotonic()
    end = due + float(seconds)
    while due < end:
        payload = os.urandom(sizes.randint(*PAYLOADS))
        udp.sendto(payload, (address, int(port)))
        due += (len(payload) + HEADERS) * 8 / 1e6 / float(mbps)
        time.sleep(max(0, due - time.monotonic()))


def receive(udp, port):
    total = 0
    signal.signal(signal.SIGUSR1, lambda *_: print(time.monotonic(), total, flush=True))
    with suppress(PermissionError):  # a large buffer loses nothing while this waits for a CPU
        udp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
    udp.bind(("", int(port)))
    print(os.getpid(), flush=True)
    while True:
        size = len(udp.recv(65536)) + HEADERS
        total += size


if __name__ == "__main__":
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        {"send": send, "receive": receive}[sys.argv[1]](udp, *sys.argv[2:])
