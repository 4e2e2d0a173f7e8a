"""Collects the packets at some spots as pcap files."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from socket import if_nametoindex
from typing import NamedTuple

import numpy as np

from fairmeter._errors import InputError, name_some
from fairmeter._files import remove_file, write_file
from fairmeter._policies import suggest
from fairmeter._scenarios import Scenario
from fairmeter.controller._interface import FULL_FRAME
from fairmeter.lab._taps._ring import Frames, PacketRing, at_devices, header_lengths
from fairmeter.lab._testbed import Testbed
from fairmeter.lab._traffic import FlowPlan

CAPTURE_FOLDER = "capture"
_LEAST, _MOST = 4096, 10**9  # bytes of a file, and of all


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
        object.__setattr__(self, "of", tuple(dict.fromkeys([self.of] if isinstance(self.of, str) else self.of)))
        if not _LEAST <= self.limit <= _MOST:
            raise InputError(f"capture: the limit must be from {_LEAST} bytes to 1 GB, not {self.limit} bytes")


class CapturePoint(NamedTuple):
    """Where a file's packets are seen: on the own link of a `host`, or on `links` between switches, by their numbers.

    With a `flow`, it has only that flow's packets and their replies.
    """

    host: str | None = None
    links: tuple[int, ...] = ()
    flow: str | None = None


def capture_points(capture: Capture, scenario: Scenario) -> dict[str, CapturePoint]:
    """Each file's name and spot. Raises `InputError` for what the scenario does not have."""
    spots: dict[str, CapturePoint] = {}
    for stem, spot in (each for name in capture.of for each in _spots(name, scenario)):
        stem = re.sub(r"[^\w.#]+", "-", stem, flags=re.ASCII)[:200]
        if spot not in spots.values():
            spots[f"{stem}-{len(spots)}.pcap" if f"{stem}.pcap" in spots else f"{stem}.pcap"] = spot
    if capture.limit < _LEAST * len(spots):
        raise InputError(f"capture: {len(spots)} files need a limit of {_LEAST * len(spots)} bytes at least")
    return spots


def save_captures(files: Mapping[str, bytes], folder: Path) -> list[Path]:
    """Write the files beside a result, in place of an earlier run's."""
    for pattern in ("flow-*.pcap", "link-*.pcap"):
        for stale in (folder / CAPTURE_FOLDER).glob(pattern):
            remove_file(stale)
    for name, content in files.items():
        write_file(folder / CAPTURE_FOLDER / name, content)
    return [folder / CAPTURE_FOLDER / name for name in files]


def _spots(name: str, scenario: Scenario) -> Iterator[tuple[str, CapturePoint]]:
    flows, network = {flow.name: flow for flow in scenario.flows}, scenario.network
    if flow := flows.get(name) or flows.get(name.replace("->", "→")):
        yield f"flow-{flow.name}-sender", CapturePoint(flow.src, flow=flow.name)
        yield f"flow-{flow.name}-receiver", CapturePoint(flow.dst, flow=flow.name)
        return
    for dash in re.finditer(r"\s*[-,:]\s*", name):  # a node's name may have one too
        ends = name[: dash.start()], name[dash.end() :]
        links = tuple(number for number, link in enumerate(network.links) if {link.src, link.dst} == set(ends))
        host = next((host.name for host in network.hosts if {host.name, host.switch} == set(ends)), None)
        if links or host:
            yield f"link-{ends[0]}-{ends[1]}", CapturePoint(host, links)
            return
    known = [*flows, *(f"{link.src}-{link.dst}" for link in network.links)]
    raise InputError(f"capture: no flow or link is called {name}; {suggest(name, known)}")


_HEADERS = 94  # bytes of Ethernet, IPv4 and the longest TCP header
_ROOM = 32 << 20
_FILE_HEADER, _RECORD = struct.Struct("=IHHiIII"), struct.Struct("=4I")
_MAGIC, _VERSION, _ETHERNET = 0xA1B2C3D4, (2, 4), 1


@dataclass
class _File:
    interfaces: list[int]
    flow: tuple[int, range] | None  # its source's address and ports
    content: bytearray
    full: bool = False

    def takes(self, frames: Frames) -> Frames:
        taken = np.isin(frames["interface"], self.interfaces)
        if self.flow:
            address, ports = self.flow
            sent, replies = (
                (frames[end] == address) & (frames[f"{end}_port"] >= ports.start) & (frames[f"{end}_port"] < ports.stop)
                for end in ("src", "dst")
            )
            taken &= sent | replies
        return frames[taken]


class Capturer:
    """Captures from now until `finish`."""

    def __init__(
        self, capture: Capture, spots: Mapping[str, CapturePoint], testbed: Testbed, plans: Sequence[FlowPlan]
    ) -> None:
        self._payload, self._room = capture.payload, capture.limit // len(spots)
        keep, watched = FULL_FRAME if capture.payload else _HEADERS, []
        header = _FILE_HEADER.pack(_MAGIC, *_VERSION, 0, 0, keep, _ETHERNET)
        flows = {
            plan.flow.name: (int(IPv4Address(testbed.endpoints[plan.flow.src].address)), plan.source_ports)
            for plan in plans
        }
        self._files = {}
        for name, spot in spots.items():
            devices = [testbed.devices[2 * link] for link in spot.links]
            devices += [testbed.endpoints[spot.host].switch_device] if spot.host else []
            watched += devices
            self._files[name] = _File(list(map(if_nametoindex, devices)), flows.get(spot.flow or ""), bytearray(header))
        self._ring = PacketRing(at_devices(watched, keep), keep, _ROOM, self._take)

    def finish(self) -> tuple[dict[str, bytes], list[str]]:
        """Each file's content, and what a reader should know of them."""
        self._ring.close()
        notes = []
        if full := [name for name, file in self._files.items() if file.full]:
            notes.append(
                f"{name_some(full, 'file')}: the capture ends early, at {self._room:,} bytes; raise --capture-limit"
            )
        if self._ring.missed:
            notes.append(f"the capture could not keep up, and lacks up to {self._ring.missed:,} packets")
        return {name: bytes(file.content) for name, file in self._files.items()}, notes

    def _take(self, frames: Frames) -> None:
        for file in (file for file in self._files.values() if not file.full):
            own = file.takes(frames)
            kept = own["kept"]
            if not self._payload:
                kept = np.where(np.isin(own["protocol"], (6, 17)), np.minimum(kept, header_lengths(own)), kept)
            columns = own["seconds"], own["nanoseconds"] // 1000, kept, own["length"]
            for frame, *record in zip(own["frame"], *(column.tolist() for column in columns), strict=True):
                if len(file.content) + _RECORD.size + record[2] > self._room:
                    file.full = True
                    break
                file.content += _RECORD.pack(*record) + frame[: record[2]].tobytes()
