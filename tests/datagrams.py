"""Sends or counts UDP datagrams, as a program for a host: `receive ADDRESS PORT`, `send ADDRESS PORT SIZE COUNT`."""

import socket
import sys
import time

BYTES_PER_SECOND = 500_000


def receive(udp, port):
    """Print how many have come, once none has for half a second."""
    udp.bind(("", port))
    print("ready", flush=True)
    udp.settimeout(5)
    count = 0
    try:
        while udp.recv(65536):
            count += 1
            udp.settimeout(0.5)
    except TimeoutError:
        print(count)


def send(udp, target, size, count):
    """Send at 4 Mbit/s. A broadcast leaves by eth0, which need have no address."""
    if target[0] == "255.255.255.255":
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    start = time.monotonic()
    for number in range(count):
        time.sleep(max(0, start + number * size / BYTES_PER_SECOND - time.monotonic()))
        udp.sendto(bytes(size), target)


if __name__ == "__main__":
    role, address, port, *more = sys.argv[1:]
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as udp:
        if role == "receive":
            receive(udp, int(port))
        else:
            send(udp, (address, int(port)), *map(int, more))
