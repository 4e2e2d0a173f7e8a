"""What payload takes on the wire, in Ethernet frames without their checksum."""

from __future__ import annotations

import math

from fairmeter._model._flow import Flow

HEADERS = {"udp": 42, "tcp": 66}  # bytes of Ethernet, IPv4, and UDP or TCP with timestamps
FULL_PAYLOAD = 1448


def on_the_wire(size: float, protocol: str) -> float:
    """Return the bytes of the frames that carry `size` bytes of payload, all but the last of them full."""
    return size + math.ceil(size / FULL_PAYLOAD) * HEADERS[protocol]


def wire_bytes(flow: Flow) -> float:
    """Return the bytes that a transfer puts on the wire, if nothing is lost."""
    return on_the_wire(flow.size or 0, flow.protocol)
