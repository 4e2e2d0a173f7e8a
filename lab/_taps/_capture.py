"""What a user wants captured, and the files that this makes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._files import remove_file, write_file
from fairmeter._policies import suggest
from fairmeter._scenarios import Scenario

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


class Spot(NamedTuple):
    """Where a file's packets are seen: on the own link of a `host`, or on `links` between switches, by their numbers.

    With a `flow`, it has only that flow's packets and their replies.
    """

    host: str | None = None
    links: tuple[int, ...] = ()
    flow: str | None = None


def spots_of(capture: Capture, scenario: Scenario) -> dict[str, Spot]:
    """Each file's name and spot. Raises `InputError` for what the scenario does not have."""
    spots: dict[str, Spot] = {}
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


def _spots(name: str, scenario: Scenario) -> Iterator[tuple[str, Spot]]:
    flows, network = {flow.name: flow for flow in scenario.flows}, scenario.network
    if flow := flows.get(name) or flows.get(name.replace("->", "→")):
        yield f"flow-{flow.name}-sender", Spot(flow.src, flow=flow.name)
        yield f"flow-{flow.name}-receiver", Spot(flow.dst, flow=flow.name)
        return
    for dash in re.finditer(r"\s*[-,:]\s*", name):  # a node's name may have one too
        ends = name[: dash.start()], name[dash.end() :]
        links = tuple(number for number, link in enumerate(network.links) if {link.src, link.dst} == set(ends))
        host = next((host.name for host in network.hosts if {host.name, host.switch} == set(ends)), None)
        if links or host:
            yield f"link-{ends[0]}-{ends[1]}", Spot(host, links)
            return
    known = [*flows, *(f"{link.src}-{link.dst}" for link in network.links)]
    raise InputError(f"capture: no flow or link is called {name}; {suggest(name, known)}")
