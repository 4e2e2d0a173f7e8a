"""What a run measured, as it is stored in `result.json`.

Rates are wire rates in Mbit/s: Ethernet frames without their checksum. Times are seconds from the start of
traffic. A rate that is unknown is None.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fairmeter._errors import InputError
from fairmeter._files import write_file

RESULT_FILE = "result.json"


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)


class MeterRates(_Record):
    """A flow's meters by the switch's own counters: what reached them, and what they let through."""

    offered_mbps: float
    passed_mbps: float


class PathResult(_Record):
    """One path of a flow."""

    nodes: tuple[str, ...]
    allocated_mbps: float | None
    measured_mbps: float | None


class FlowResult(_Record):
    """One flow over the steady window. `series` is what its receiver got: (end of interval, rate)."""

    name: str
    src: str
    dst: str
    protocol: str
    allocated_mbps: float | None
    offered_mbps: float | None
    measured_mbps: float | None
    goodput_mbps: float | None
    meter: MeterRates | None = None
    frame_bytes: int | None = None
    paths: tuple[PathResult, ...] = ()
    reason: str = ""
    problem: str | None = None
    series: tuple[tuple[float, float], ...] = ()

    @property
    def error(self) -> float | None:
        """Measured over allocated, less one. None if either is unknown or nothing was allocated."""
        if not self.allocated_mbps or self.measured_mbps is None:
            return None
        return self.measured_mbps / self.allocated_mbps - 1


class LinkResult(_Record):
    """One direction of a link: what flows were allocated on it and, by its shaper, what it carried for them."""

    src: str = Field(validation_alias="from", serialization_alias="from")
    dst: str = Field(validation_alias="to", serialization_alias="to")
    capacity_mbps: float
    allocated_mbps: float | None
    measured_mbps: float | None
    dropped_packets: int | None


class Result(_Record):
    """One run. If it is not `valid`, the emulator and not the policy shaped its figures; `problems` says how.

    `notes` are what else a reader should know. `window` is the steady window that the figures cover.
    """

    format: Literal[1] = 1
    name: str
    policy: str
    valid: bool
    problems: tuple[str, ...]
    notes: tuple[str, ...] = ()
    headroom: float
    window: tuple[float, float] | None
    settings: dict[str, Any]
    environment: dict[str, Any]
    scenario: dict[str, Any]
    details: dict[str, Any] = Field(default_factory=dict)
    flows: tuple[FlowResult, ...]
    links: tuple[LinkResult, ...] = ()

    def __getitem__(self, name: str) -> FlowResult:
        return {flow.name: flow for flow in self.flows}[name]

    def to_json(self) -> str:
        """The text of `result.json`."""
        return self.model_dump_json(by_alias=True) + "\n"

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `result.json` into a folder, and return its path."""
        path = Path(folder, RESULT_FILE)
        write_file(path, self.to_json(), overwrite=overwrite)
        return path

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Result:
        """Read a `result.json`, or the one in a folder."""
        path = Path(source, RESULT_FILE) if Path(source).is_dir() else Path(source)
        try:
            stored = json.loads(path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not JSON: {error}") from error
        if isinstance(stored, dict) and isinstance(stored.get("format"), int) and stored["format"] > 1:
            raise InputError(f"{path}: format {stored['format']} was written by a newer fairmeter; upgrade to read it")
        try:
            return cls.model_validate(stored)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "the top level"
            raise InputError(f"{path}: not a fairmeter result: {place}: {first['msg']}") from None
