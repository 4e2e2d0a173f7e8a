"""All that the verdict goes by, and its file. Times are seconds since the start of traffic, and rates are Mbit/s."""

from __future__ import annotations

import gzip
import json
import os
import zlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import ConfigDict, TypeAdapter, ValidationError

from fairmeter._errors import InputError
from fairmeter._files import write_file
from fairmeter._result import FlowResult
from fairmeter.controller._rules._compile import Subflow
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._measurement._recording import Curve, Recording, Window
from fairmeter.lab._settings import ResolvedSettings

RECORDING_FILE = "recording.json.gz"
_GZIP_MAGIC = b"\x1f\x8b"


@dataclass(frozen=True, kw_only=True)
class RecordedFlow:
    """A flow over the whole run."""

    name: str
    src: str
    dst: str
    protocol: Literal["udp", "tcp"]
    frame: int  # bytes
    has_minimum: bool = False
    borrows: bool = False  # whether its allocation is only a floor
    flood: bool = True  # whether we, and not the scenario, ever chose what its UDP sender offers
    arcs: tuple[int, ...] = ()  # of every path that it had
    delay: float = 0.0  # the seconds that the links of its longest path add, one way
    due_bytes: Curve  # that should have arrived while it was metered, if no link lost any
    arrived_bytes: Curve  # by its receivers
    known_until: float  # up to when they reported


@dataclass(frozen=True, kw_only=True)
class Share:
    """What was in force for one flow, as means over a period."""

    allocated: float | None  # None if it was not metered throughout
    subflows: tuple[Subflow, ...]
    limits: dict[int, float]  # what each of its streams was set to send, by subflow
    peak_limit: float  # the most that they were set to send together
    was_dropped_by_rule: bool = False  # at any time, since it was allocated too little for a meter


@dataclass(frozen=True, kw_only=True)
class RecordedPeriod:
    """A phase's steady window, or the time of change between two such windows."""

    window: Window
    is_steady: bool
    shares: dict[str, Share]  # by flow
    capacities: tuple[float, ...]  # by arc, at its end
    host_capacities: dict[str, float]  # the least in the period, of the hosts that have one
    acks: dict[int, float]  # the room for TCP's acknowledgements, by arc
    changes: int = 0  # the phases that began in it


class LinkOutage(NamedTuple):
    """A time for which the scenario had a link down."""

    link: int
    window: Window


class PacketTotals(NamedTuple):
    """The flows' packets that entered their first switch, and those of them that never left their last."""

    entered: float
    lost: float


@dataclass(frozen=True, kw_only=True)
class RecordedRun:
    """A run's counters, with what was in force and the machine that it ran on. `judge` takes nothing else."""

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="constants")

    format: Literal[1] = 1
    machine: Machine
    settings: ResolvedSettings
    end: float  # of the traffic
    counters: Recording
    flows: dict[str, RecordedFlow]
    periods: tuple[RecordedPeriod, ...]  # in order, from the end of the warm-up to `end`
    transfers: tuple[FlowResult, ...] = ()
    timed_packets: PacketTotals | None = None  # with transfers, unless the packets came too fast to be timed
    has_labels: bool = False  # whether the flows' rules label all their packets
    # By flow, when packets arrived without a label; None if packets came too fast to be seen.
    best_effort_packets: dict[str, tuple[float, ...]] | None = None
    link_outages: tuple[LinkOutage, ...] = ()
    controller_outages: tuple[Window, ...] = ()  # for which the user had killed it
    stream_failures: dict[str, str] = field(default_factory=dict)  # by flow
    scaling_problems: tuple[str, ...] = ()  # why its figures may not hold at full scale
    # Each message, with the time at which it was first given:
    controller_errors: dict[str, float] = field(default_factory=dict)
    interference: dict[str, float] = field(default_factory=dict)  # others' rules, and their changes to ours

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `recording.json.gz` into a folder, and return its path."""
        path = Path(folder, RECORDING_FILE)
        write_file(path, gzip.compress(_adapter().dump_json(self), mtime=0), overwrite=overwrite)
        return path

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> RecordedRun:
        """Read a `recording.json.gz`, or the one in a folder. It may have been unpacked."""
        path = Path(source, RECORDING_FILE) if os.path.isdir(source) else Path(source)
        stored = _read_json(path)
        version = stored.get("format") if isinstance(stored, dict) else None
        if isinstance(version, int) and version > 1:
            raise InputError(f"format {version} was written by a newer fairmeter; upgrade to read it", file=str(path))
        try:
            return _adapter().validate_python(stored)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "the top level"
            raise InputError(f"not a fairmeter recording: {place}: {first['msg']}", file=str(path)) from None

    def __post_init__(self) -> None:
        for flow in self.flows.values():
            if flow.dst not in self.counters.host_ports:
                raise ValueError(f"the port of host {flow.dst} was never read")
            if unread := set(flow.arcs) - self.counters.arc_ports.keys():
                raise ValueError(f"the port of arc {min(unread)} was never read")
        for period in self.periods:
            start, end = period.window
            if not start < end:
                raise ValueError(f"the period from {start:g} to {end:g} s has no length")
            if unknown := period.shares.keys() - self.flows.keys():
                raise ValueError(f"a period has the unknown flow {min(unknown)}")


def _read_json(path: Path) -> object:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        return json.loads(gzip.decompress(content) if content.startswith(_GZIP_MAGIC) else content)
    except (OSError, EOFError, zlib.error, ValueError, RecursionError) as error:
        raise InputError(f"not a fairmeter recording: {error}", file=str(path)) from error


@cache
def _adapter() -> TypeAdapter[RecordedRun]:
    return TypeAdapter(RecordedRun)
