"""How an experiment is run, as opposed to what it is about."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

from fairmeter._enforcement import Enforce
from fairmeter._errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run. One that is None is chosen to suit the scenario, and the result records the choice.

    - `duration`: seconds of traffic. By default 10, or long enough for the scenario's events, or 20 for many flows
      in a guest.
    - `headroom`: the share of each capacity that is not allocated, so that ACKs, pings and the like get through.
      By default 1%, or 2% if there are TCP flows.
    - `scale`: multiplies every capacity and demand. By default 1, or less if the machine could not keep up.
    - `live`: an iterative policy plays a round every `interval` seconds, from the switches' counters.
    - `resolution`: seconds between the points of a series. By default 0.5, or 0.1 for a small run that changes.
    - `enforce`: `queue` gives each flow a meter, and a queue at its first switch; `meter` gives it the meter alone.
      Under `lend` its allocation is a floor, and it may borrow what others leave idle.
    - `source`: what sends the traffic. `auto` takes `iperf3` where it can cope, and else the lighter `builtin`.
    - `tcp`: `free` leaves TCP senders alone, and `paced` shapes each just under its meter. `meter-only` is `free`
      with `enforce` set to `meter`.
    - `congestion`: TCP's congestion control.
    - `forwarding`: for `attach`. `existing` leaves it to the switches' own rules or controller.
    - `datapath`: `auto` takes Open vSwitch's kernel datapath where there is one.
    - `runtime`: what runs the controller's app: `os-ken`, or `ryu` after `scripts/setup --ryu`.
    - `seed`: decides the order in which senders start, and the datagram sizes of unmetered flows.
    """

    duration: float | None = None
    headroom: float | None = None
    scale: float | None = None
    live: bool = False
    interval: float = 0.2
    resolution: float | None = None
    source: Literal["auto", "iperf3", "builtin"] = "auto"
    enforce: Enforce = "queue"
    tcp: Literal["free", "paced", "meter-only"] = "free"
    congestion: str = "cubic"
    forwarding: Literal["fairmeter", "existing"] = "fairmeter"
    datapath: Literal["auto", "kernel", "user"] = "auto"
    runtime: Literal["os-ken", "ryu"] = "os-ken"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, holds, wanted in (
            ("duration", self.duration is None or 1 <= self.duration <= 86400, "between 1 and 86400 seconds"),
            ("headroom", 0 <= (self.headroom or 0) <= 0.5, "a share between 0 and 0.5"),
            ("scale", self.scale is None or 0 < self.scale < math.inf, "a factor above zero"),
            ("interval", 0.05 <= self.interval <= 60, "between 0.05 and 60 seconds"),
            ("resolution", self.resolution is None or 0.1 <= self.resolution <= 1, "between 0.1 and 1 second"),
            *((name, getattr(self, name) in words, _one_of(words)) for name, words in CHOICES.items()),
            ("tcp", self.tcp == "free" or self.enforce != "lend", "free, for a flow to borrow under lend"),
            ("congestion", re.fullmatch(r"\w{1,15}", self.congestion), "a name such as cubic or bbr"),
        ):
            if not holds:
                raise InputError(f"{name}: must be {wanted}, not {getattr(self, name)!r}")
        if self.tcp == "meter-only":
            object.__setattr__(self, "enforce", "meter")


CHOICES = {name: get_args(kind) for name, kind in get_type_hints(Settings).items() if get_origin(kind) is Literal}


def _one_of(words: tuple[str, ...]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"


@dataclass(frozen=True, kw_only=True)
class ResolvedSettings(Settings):
    """Settings with nothing left to choose."""

    duration: float = 10.0
    headroom: float = 0.01
    scale: float = 1.0
    resolution: float = 0.5

    @property
    def beat(self) -> float:
        """Seconds between readings of the counters."""
        return max(self.resolution, 0.2)
