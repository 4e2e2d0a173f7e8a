"""What a run measured, as it is stored in `result.json`.

Rates are wire rates in Mbit/s: Ethernet frames without their checksum. Times are seconds from the start of
traffic. A rate that is unknown is None.
"""

from __future__ import annotations

import json
import os
import re
from pathlib import Path, PurePath
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fairmeter._errors import InputError
from fairmeter._files import write_file
from fairmeter._model import marked_parallel

RESULT_FILE = "result.json"
OVERDRIVE_IN_0_1 = 1.5  # the multiple of its allocation that a UDP sender offered in version 0.1.0

Enforce = Literal["queue", "meter", "lend"]
CheckStatus = Literal["passed", "failed", "not made"]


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


class Delay(_Record):
    """The one-way delay of a flow's packets, in milliseconds."""

    median: float
    p99: float


class LossCauses(_Record):
    """A flow's `loss` by where it happened: at its `meter`, in a full `queue`, or by a `link`'s own loss.

    The `other` packets went into a failed link, or were dropped by an overworked switch.
    """

    meter: float = 0.0
    queue: float = 0.0
    link: float = 0.0
    other: float = 0.0


Series = tuple[tuple[float, float], ...]


class FlowResult(_Record):
    """One flow. In a phase, every figure is that of its steady `window`.

    In a result, the means, the guarantee and the packets' figures cover all the time for which it was sending, if the
    result has a `duration_s`. The other rates are those of the last steady `window` in which it was.

    Rates:
    - `expected_mbps`: what should arrive. That is the allocation, or the sender's offer if that was set lower.
    - `series`, `allocated_series`: what the receiver got over the whole run, and the mean allocation in the same
      intervals, as (end of interval, rate).
    - `floor_mbps`, `ceiling_mbps`, `borrowed_mbps`: under `lend`, its allocation, the most that it may get, and what
      it got above the floor.
    - `mean_mbps`, `mean_allocated_mbps`: what it got and was allocated, on average over the `sending_s` seconds for
      which it was sending or trying to.
    - `guarantee_met`: whether it got 98% of its floor and of its `minimum_mbps`, or of all that it wanted if that is
      less.

    Packets:
    - `delay_ms`, `jitter_ms`, `loss`: of the packets that it sent. `loss` is a share of them.
    - `flood`: whether its UDP sender offered what the run chose, for want of a demand or under `overdrive`. Its delay
      and loss are then those of the excess, and say nothing of an application.
    - `lost_packets`: in a run with events, the UDP datagrams that never arrived, including those that meters dropped.
    - `rtt_ms`, `retransmits`: from a TCP sender's socket.
    - The series of these leave out the intervals that have no figure.

    A transfer has a `size_bytes`. Its window and its series cover only the time for which it sent.
    - `waited_s`: from `start_s` until its rules and meter were installed.
    - `completion_s`: its flow completion time, if it is `finished`.
    - `ideal_completion_s`: the same alone on its path, at full capacity.
    """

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
    expected_mbps: float | None = None
    window: tuple[float, float] | None = None
    lost_packets: int | None = None
    series: tuple[tuple[float, float], ...] = ()
    allocated_series: tuple[tuple[float, float | None], ...] = ()
    floor_mbps: float | None = None
    ceiling_mbps: float | None = None
    borrowed_mbps: float | None = None
    minimum_mbps: float | None = None
    guarantee_met: bool | None = None
    congestion: str | None = None
    delay_ms: Delay | None = None
    jitter_ms: float | None = None
    loss: float | None = None
    loss_by: LossCauses | None = None
    rtt_ms: float | None = None
    retransmits: int | None = None
    delay_series: Series = ()
    delay_p99_series: Series = ()
    jitter_series: Series = ()
    loss_series: Series = ()
    rtt_series: Series = ()
    retransmits_series: Series = ()
    size_bytes: int | None = None
    arrived_bytes: int | None = None
    finished: bool | None = None
    start_s: float | None = None
    waited_s: float | None = None
    completion_s: float | None = None
    predicted_completion_s: float | None = None
    ideal_completion_s: float | None = None
    mean_mbps: float | None = None
    sending_s: float | None = None
    mean_allocated_mbps: float | None = None
    flood: bool = False

    @property
    def error(self) -> float | None:
        """Measured over expected, less one. None if either is unknown or nothing was expected.

        A flow that may borrow has an error only below its floor or above its ceiling.
        """
        expected = self.allocated_mbps if self.expected_mbps is None else self.expected_mbps
        if self.ceiling_mbps and self.measured_mbps is not None and self.measured_mbps >= (expected or 0):
            return max(0.0, self.measured_mbps / self.ceiling_mbps - 1)
        if not expected or self.measured_mbps is None:
            return None
        return self.measured_mbps / expected - 1


class LinkResult(_Record):
    """One direction of a link, with its means over the run.

    - `capacity_mbps`: its mean over the time for which it was up; 0 if it never was.
    - `measured_mbps`, `flows_mbps`: all that its shaper sent, and the flows' part of that. In a result with no
      `duration_s`, `measured_mbps` is the flows' part alone, in the result's `window`.
    - `ack_mbps`: the room that was kept on it for TCP's acknowledgements.
    - `loss`: the share of its packets that netem dropped, if the link was given a loss.
    - `down`: the start and the end of each time for which it was down.
    """

    src: str = Field(validation_alias="from", serialization_alias="from")
    dst: str = Field(validation_alias="to", serialization_alias="to")
    capacity_mbps: float
    allocated_mbps: float | None
    measured_mbps: float | None
    dropped_packets: int | None
    ack_mbps: float | None = None
    loss: float | None = None
    flows_mbps: float | None = None
    down: tuple[tuple[float, float], ...] = ()


class PhaseResult(_Record):
    """The time from one event to the next, with the flows that were sending and their figures in its `window`."""

    start: float
    end: float
    window: tuple[float, float]
    policy: str
    flows: tuple[FlowResult, ...]

    def __getitem__(self, name: str) -> FlowResult:
        return {flow.name: flow for flow in self.flows}[name]


class PhaseFigures(_Record):
    """Figures of the whole network, as columns with an entry for each phase, however short.

    - `total_mbps`: what all flows got.
    - `demanded_mbps`, `satisfied_mbps`: what the flows that have a demand wanted, and how much of that they got.
    - `demand_utilization`: the busiest link's load over its capacity, had every flow sent its demand on its paths.
    - `continued_mbps`: the lesser of each flow's rates in this phase and the one before, summed.
    - `rerouted_mbps`: the part of that which changed paths.
    """

    start: tuple[float, ...]
    end: tuple[float, ...]
    total_mbps: tuple[float | None, ...]
    demanded_mbps: tuple[float, ...]
    satisfied_mbps: tuple[float | None, ...]
    demand_utilization: tuple[float | None, ...]
    continued_mbps: tuple[float | None, ...]
    rerouted_mbps: tuple[float | None, ...]


class EventResult(_Record):
    """An event, at the time when it really happened, and what followed. Durations are seconds from then.

    `installed_after`: until the switches confirmed the new rules. `settled_after`: until every receiver was
    within 5% of its rate in the next steady window, and stayed so; None if that was not seen.
    `outage`: for a link failure, the most that a UDP flow lost before it was moved, in seconds of its rate.
    """

    at: float
    kind: str
    text: str
    installed_after: float | None = None
    settled_after: float | None = None
    outage: float | None = None


class CheckResult(_Record):
    """One check of the verdict. `reasons` say where it failed or, if it did not, where and why it was not made."""

    name: str
    status: CheckStatus
    reasons: tuple[str, ...] = ()


class Result(_Record):
    """One run. If it is not `valid`, the emulator and not the policy shaped its figures; `problems` says how.

    `notes` are what else a reader should know. `window` is all of the run after its warm-up, and means are over its
    `duration_s`. Results of version 0.1.0 have no such means: their `window` is the last steady one. Nor has a lone
    allocation. `host_links` are the hosts' own links that have a capacity.
    A run with events has `phases`. `scale` is the factor by which all rates, those in `scenario` included,
    differ from the user's. A `partial` run was interrupted. Without `traffic` only allocations were computed.
    `checks` are those that apply to the run. They are None without traffic, and in results from before 0.2.0.
    `timeline` has a few figures for every phase. Older results lack it, and so do those with transfers.
    """

    format: Literal[1] = 1
    name: str
    policy: str
    valid: bool
    problems: tuple[str, ...]
    checks: tuple[CheckResult, ...] | None = None
    notes: tuple[str, ...] = ()
    headroom: float
    window: tuple[float, float] | None
    settings: dict[str, Any]
    environment: dict[str, Any]
    scenario: dict[str, Any]
    details: dict[str, Any] = Field(default_factory=dict)
    flows: tuple[FlowResult, ...]
    links: tuple[LinkResult, ...] = ()
    phases: tuple[PhaseResult, ...] = ()
    events: tuple[EventResult, ...] = ()
    scale: float = 1.0
    partial: bool = False
    traffic: bool = True
    timeline: PhaseFigures | None = None
    duration_s: float | None = None
    host_links: tuple[LinkResult, ...] = ()

    @field_validator("settings", "environment", "scenario")
    @classmethod
    def _upgrade(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Restate an older result's settings, environment or scenario, so that they still say how it was run."""
        upgraded = dict(stored)
        if "tcp" in stored and "enforce" not in stored:  # meters were the only enforcement
            upgraded["enforce"] = "meter"
        if stored.get("tcp") == "meter-only":
            upgraded.update(tcp="free", enforce="meter")
        if "tcp" in stored and "overdrive" not in stored:  # senders went by their allocation, where it was fixed
            had_fixed_rates = not stored.get("live") and upgraded["enforce"] != "lend"
            upgraded["overdrive"] = OVERDRIVE_IN_0_1 if had_fixed_rates else None
        if "kernel" in stored:  # only the environment of a run with traffic has it
            upgraded.setdefault("clock", "real")
        match stored:
            case {"topology": {"links": [*links]} as topology} if all(map(_is_link, links)):
                upgraded["topology"] = {**topology, "links": marked_parallel(links)}  # each ran as a wire of its own
        return upgraded

    def __getitem__(self, name: str) -> FlowResult:
        return {flow.name: flow for flow in self.flows}[name]

    def to_json(self) -> str:
        """Return the text of `result.json`."""
        return self.model_dump_json(by_alias=True) + "\n"

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `result.json` into a folder, and return its path."""
        path = Path(folder, RESULT_FILE)
        write_file(path, self.to_json(), overwrite=overwrite)
        return path

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Result:
        """Read a `result.json`, or the one in a folder."""
        path = Path(source, RESULT_FILE) if os.path.isdir(source) else Path(source)
        try:
            stored = json.loads(path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"not JSON: {error}", file=str(path)) from error
        version = stored.get("format") if isinstance(stored, dict) else None
        if isinstance(version, int) and version > 1:
            raise InputError(f"format {version} was written by a newer fairmeter; upgrade to read it", file=str(path))
        try:
            return cls.model_validate(stored)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "the top level"
            raise InputError(f"not a fairmeter result: {place}: {first['msg']}", file=str(path)) from None


def _is_link(stored: object) -> bool:
    return isinstance(stored, dict) and all(isinstance(stored.get(end), str) for end in ("from", "to"))


def _split_source(source: str) -> tuple[str, str]:
    """Split a SCENARIO argument into its file or topology, without folders, and the `,key=value` options after it."""
    choice = None if os.path.isfile(source) else re.search(r",\s*[\w-]+\s*=", source)
    end = choice.start() if choice else len(source)
    return PurePath(source[:end]).name, source[end:]


def title_of(source: str) -> str:
    """Shorten `data/net.csv,unit=Gbit/s` to `net.csv,unit=Gbit/s`."""
    return "".join(_split_source(source))


def stem_of(source: str) -> str:
    """Shorten `data/net.csv,unit=Gbit/s` to `net,unit=Gbit/s`. The decimals of a generator's number are no suffix."""
    name, choices = _split_source(source)
    return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name) + choices
