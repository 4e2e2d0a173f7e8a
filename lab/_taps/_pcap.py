"""Collects the packets at some spots as pcap files."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from socket import if_nametoindex

import numpy as np

from fairmeter._errors import name_some
from fairmeter.controller._interface import FULL_FRAME
from fairmeter.lab._taps._capture import Capture, Spot
from fairmeter.lab._taps._ring import Frames, Ring, at_devices, header_lengths
from fairmeter.lab._testbed import Testbed
from fairmeter.lab._traffic import FlowPlan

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
        self, capture: Capture, spots: Mapping[str, Spot], testbed: Testbed, plans: Sequence[FlowPlan]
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
        self._ring = Ring(at_devices(watched, keep), keep, _ROOM, self._take)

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
