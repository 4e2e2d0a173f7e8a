"""Sits between one switch and the controller on loopback, and answers as a switch without meters would."""

import socket
import struct
import sys
import threading

ERROR, MULTIPART_REQUEST, METER_MOD = 1, 18, 29
METER_REQUESTS = (9, 10, 11)  # statistics, configuration and features


def pipe(source, target):
    while data := source.recv(65536):
        with writing:
            target.sendall(data)


def messages(connection):
    stream = connection.makefile("rb")
    while header := stream.read(8):
        yield header + stream.read(struct.unpack("!H", header[2:4])[0] - 8)


writing = threading.Lock()
switch, _ = socket.create_server(("127.0.0.1", int(sys.argv[1]))).accept()
controller = socket.create_connection(("127.0.0.1", 6653))
threading.Thread(target=pipe, args=(switch, controller), daemon=True).start()
for message in messages(controller):
    if message[1] == METER_MOD or (message[1] == MULTIPART_REQUEST and message[9] in METER_REQUESTS):
        body = struct.pack("!HH", 1, 1) + message[:64]  # a bad request: its type is not supported
        with writing:
            controller.sendall(struct.pack("!BBH", 4, ERROR, 8 + len(body)) + message[4:8] + body)
    else:
        switch.sendall(message)
