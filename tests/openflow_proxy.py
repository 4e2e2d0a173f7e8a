"""A program that makes a real switch seem to have no meters: `openflow_proxy.py PORT`.

The switch connects to PORT on loopback. The proxy relays between it and the controller, but refuses every message
about meters.
"""

import socket
import struct
import sys
import threading

CONTROLLER = ("127.0.0.1", 6653)
HEADER = struct.Struct("!BBHI")  # version, type, length and transaction id
ERROR, MULTIPART_REQUEST, METER_MOD = 1, 18, 29  # types
METER_REQUESTS = (9, 10, 11)  # kinds of multipart request: statistics, configuration and features
BAD_REQUEST_TYPE = struct.pack("!HH", 1, 1)  # an error's type and code
QUOTED_BYTES = 64  # of the request, in an error


def messages(connection):
    stream = connection.makefile("rb")
    while header := stream.read(HEADER.size):
        _, _, length, _ = HEADER.unpack(header)
        yield header + stream.read(length - HEADER.size)


def is_about_meters(message):
    _, kind, _, _ = HEADER.unpack_from(message)
    if kind == MULTIPART_REQUEST:
        return struct.unpack_from("!H", message, HEADER.size)[0] in METER_REQUESTS
    return kind == METER_MOD


def refusal_of(message):
    version, _, _, xid = HEADER.unpack_from(message)
    body = BAD_REQUEST_TYPE + message[:QUOTED_BYTES]
    return HEADER.pack(version, ERROR, HEADER.size + len(body), xid) + body


def main():
    switch, _ = socket.create_server(("127.0.0.1", int(sys.argv[1]))).accept()
    controller = socket.create_connection(CONTROLLER)
    writing = threading.Lock()

    def send_to_controller(message):
        with writing:
            controller.sendall(message)

    def relay_replies():
        for message in messages(switch):
            send_to_controller(message)

    threading.Thread(target=relay_replies, daemon=True).start()
    for message in messages(controller):
        if is_about_meters(message):
            send_to_controller(refusal_of(message))
        else:
            switch.sendall(message)


if __name__ == "__main__":
    main()
