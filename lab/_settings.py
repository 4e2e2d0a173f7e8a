"""How an experiment is run, as opposed to what it is about."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

from fairmeter._errors import InputError
from fairmeter.controller._status import DEFAULT_HEADROOM


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run.

    - `duration`: seconds of traffic.
    - `headroom`: the share of each capacity that is not allocated, so that ACKs, pings and the like get through.
    - `tcp`: `paced` shapes each TCP sender just under its meter; `meter-only` leaves it to the meter.
    - `congestion`: TCP's congestion control.
    - `datapath`: `auto` takes Open vSwitch's kernel datapath where there is one.
    - `seed`: decides the order in which senders start, and the datagram sizes of unmetered flows.
    """

    duration: float = 10.0
    headroom: float = DEFAULT_HEADROOM
    tcp: Literal["paced", "meter-only"] = "paced"
    congestion: str = "cubic"
    datapath: Literal["auto", "kernel", "user"] = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, holds, wanted in (
            ("duration", 1 <= self.duration <= 86400, "between 1 and 86400 seconds"),
            ("headroom", 0 <= self.headroom <= 0.5, "a share between 0 and 0.5"),
            ("tcp", self.tcp in ("paced", "meter-only"), "paced or meter-only"),
            ("congestion", re.fullmatch(r"\w{1,15}", self.congestion), "a name such as cubic or bbr"),
            ("datapath", self.datapath in ("auto", "kernel", "user"), "auto, kernel or user"),
        ):
            if not holds:
                raise InputError(f"{name}: must be {wanted}, not {getattr(self, name)!r}")
