"""Packet captures: what a user asks for, where those packets are seen, and the pcap files that they make."""

from __future__ import annotations

import re
import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fairmeter._errors import InputError, name_some
from fairmeter._files import remove_file, write_file
from fairmeter._policy import suggest
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._fabric import FULL_FRAME
from fairmeter.lab._taps._ring import Frames, PacketRing, device_filter, header_lengths
from fairmeter.lab._testbed._testbed import Testbed
from fairmeter.lab._traffic._flow_plans import FlowPlan

CAPTURE_FOLDER = "capture"
_MIN_FILE_BYTES = 4096
_MAX_TOTAL_BYTES = 10**9
_MAX_STEM = 200  # characters of a file's name

_MAX_HEADERS = 94  # bytes of Ethernet, IPv4 and the longest TCP header
_RING_BYTES = 32 << 20

# The pcap format: magic, version, time zone, accuracy, snap length and link type; then a record for each packet, of
# seconds, microseconds, captured length and length.
_FILE_HEADER = struct.Struct("=IHHiIII")
_RECORD_HEADER = struct.Struct("=4I")
_MAGIC, _VERSION, _LINKTYPE_ETHERNET = 0xA1B2C3D4, (2, 4), 1


@dataclass(frozen=True)
class Capture:
    """The packets to keep `of` some flows, by name, and links, as `a-b`.

    Each packet is cut after its headers unless the `payload` is wanted. The files share `limit` bytes equally, and
    one that is full takes no more.
    """

    of: Sequence[str]
    payload: bool = False
    limit: int = 50_000_000

    def __post_init__(self) -> None:
        names = [self.of] if isinstance(self.of, str) else self.of
        object.__setattr__(self, "of", tuple(dict.fromkeys(names)))
        if not _MIN_FILE_BYTES <= self.limit <= _MAX_TOTAL_BYTES:
            raise InputError(f"capture: the limit must be from {_MIN_FILE_BYTES} bytes to 1 GB, not {self.limit} bytes")


class CapturePoint(NamedTuple):
    """Where the packets of one file are seen."""

    host: str | None = None  # on this host's own link
    links: tuple[int, ...] = ()  # on these links between switches, by their numbers
    flow: str | None = None  # if set, only this flow's packets and their replies count


def capture_points(capture: Capture, scenario: Scenario) -> dict[str, CapturePoint]:
    """Return the point of each file, by its name. Raise `InputError` for what the scenario does not have."""
    points: dict[str, CapturePoint] = {}
    for name in capture.of:
        for title, point in _points_named(name, scenario):
            if point in points.values():
                continue
            stem = re.sub(r"[^\w.#]+", "-", title, flags=re.ASCII)[:_MAX_STEM]
            if f"{stem}.pcap" in points:
                stem += f"-{len(points)}"
            points[f"{stem}.pcap"] = point
    min_limit = _MIN_FILE_BYTES * len(points)
    if capture.limit < min_limit:
        raise InputError(f"capture: {len(points)} files need a limit of {min_limit} bytes at least")
    return points


def _points_named(name: str, scenario: Scenario) -> Iterator[tuple[str, CapturePoint]]:
    """Yield the points of a flow or a link, each after a title for its file."""
    flows = {flow.name: flow for flow in scenario.flows}
    if flow := flows.get(name) or flows.get(name.replace("->", "→")):
        yield f"flow-{flow.name}-sender", CapturePoint(host=flow.src, flow=flow.name)
        yield f"flow-{flow.name}-receiver", CapturePoint(host=flow.dst, flow=flow.name)
        return
    network = scenario.network
    for separator in re.finditer(r"\s*[-,:]\s*", name):  # a node's name may hold one too
        one, other = name[: separator.start()], name[separator.end() :]
        links = tuple(number for number, link in enumerate(network.links) if {link.src, link.dst} == {one, other})
        host = next((host.name for host in network.hosts if {host.name, host.switch} == {one, other}), None)
        if links or host:
            yield f"link-{one}-{other}", CapturePoint(host=host, links=links)
            return
    known = [*flows, *(f"{link.src}-{link.dst}" for link in network.links)]
    raise InputError(f"capture: no flow or link is called {name}; {suggest(name, known)}")


def save_captures(files: Mapping[str, bytes], result_folder: Path) -> list[Path]:
    """Write pcap files beside a result, in place of an earlier run's. Return their paths."""
    folder = result_folder / CAPTURE_FOLDER
    for pattern in ("flow-*.pcap", "link-*.pcap"):
        for stale in folder.glob(pattern):
            remove_file(stale)
    for name, content in files.items():
        write_file(folder / name, content)
    return [folder / name for name in files]


class _FlowFilter(NamedTuple):
    """The source address and ports of a flow."""

    address: int
    ports: range

    def matches(self, frames: Frames, end: str) -> Frames:
        """Tell which frames have them as their `end`: `src` for the flow's packets, and `dst` for the replies."""
        port = frames[f"{end}_port"]
        matching: Frames = (frames[end] == self.address) & (port >= self.ports.start) & (port < self.ports.stop)
        return matching


@dataclass
class _PcapFile:
    interfaces: list[int]
    flow: _FlowFilter | None
    content: bytearray
    is_full: bool = False

    def select(self, frames: Frames) -> Frames:
        """Return the frames that belong in this file."""
        belongs = np.isin(frames["interface"], self.interfaces)
        if self.flow:
            belongs &= self.flow.matches(frames, "src") | self.flow.matches(frames, "dst")
        return frames[belongs]


class PcapRecorder:
    """Captures packets into memory, from its creation until `finish`. `points` is by the name of each file."""

    def __init__(
        self, capture: Capture, points: Mapping[str, CapturePoint], testbed: Testbed, plans: Sequence[FlowPlan]
    ) -> None:
        self._keeps_payload = capture.payload
        self._max_file_bytes = capture.limit // len(points)
        snap_length = FULL_FRAME if capture.payload else _MAX_HEADERS
        header = _FILE_HEADER.pack(_MAGIC, *_VERSION, 0, 0, snap_length, _LINKTYPE_ETHERNET)
        flow_filters = {}
        for plan in plans:
            address = IPv4Address(testbed.endpoints[plan.flow.src].address)
            flow_filters[plan.flow.name] = _FlowFilter(int(address), plan.source_ports)

        self._files = {}
        all_devices = []
        for name, point in points.items():
            devices = [testbed.devices[2 * link] for link in point.links]  # one end sees both directions
            if point.host:
                devices.append(testbed.endpoints[point.host].switch_device)
            all_devices += devices
            self._files[name] = _PcapFile(
                interfaces=[socket.if_nametoindex(device) for device in devices],
                flow=flow_filters[point.flow] if point.flow else None,
                content=bytearray(header),
            )
        self._ring = PacketRing(device_filter(all_devices, snap_length), snap_length, _RING_BYTES, self._add_frames)

    def finish(self) -> tuple[dict[str, bytes], list[str]]:
        """Stop, and return each file's content and what a reader should know of them."""
        self._ring.close()
        notes = []
        if full := [name for name, file in self._files.items() if file.is_full]:
            notes.append(
                f"{name_some(full, 'file')}: the capture ends early, at {self._max_file_bytes:,} bytes; "
                "raise --capture-limit"
            )
        if self._ring.missed:
            notes.append(f"the capture could not keep up, and lacks up to {self._ring.missed:,} packets")
        return {name: bytes(file.content) for name, file in self._files.items()}, notes

    def _add_frames(self, frames: Frames) -> None:
        for file in self._files.values():
            if not file.is_full:
                self._append(file, file.select(frames))

    def _append(self, file: _PcapFile, frames: Frames) -> None:
        captured_lengths = frames["captured_length"]
        if not self._keeps_payload:
            is_tcp_or_udp = np.isin(frames["protocol"], (socket.IPPROTO_TCP, socket.IPPROTO_UDP))
            headers_only = np.minimum(captured_lengths, header_lengths(frames))
            captured_lengths = np.where(is_tcp_or_udp, headers_only, captured_lengths)
        columns = frames["seconds"], frames["nanoseconds"] // 1000, captured_lengths, frames["length"]
        records = zip(frames["frame"], *(column.tolist() for column in columns), strict=True)
        for frame, seconds, microseconds, captured_length, length in records:
            if len(file.content) + _RECORD_HEADER.size + captured_length > self._max_file_bytes:
                file.is_full = True
                return
            file.content += _RECORD_HEADER.pack(seconds, microseconds, captured_length, length)
            file.content += frame[:captured_length].tobytes()
