"""Sends or counts UDP datagrams, as a program for a host: `receive ADDRESS PORT`, `send ADDRESS PORT SIZE COUNT`."""

import socket
import sys
import time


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
    """At 4 Mbit/s. A broadcast leaves by eth0, which need have no address."""
    if target[0] == "255.255.255.255":
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    start = time.monotonic()
    for number in range(count):
        time.sleep(max(0, start + number * size / 500_000 - time.monotonic()))
        udp.sendto(bytes(size), target)


if __name__ == "__main__":
    role, address, port, *more = sys.argv[1:]
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as own:
        if role == "receive":
            receive(own, int(port))
        else:
            send(own, (address, int(port)), *map(int, more))
