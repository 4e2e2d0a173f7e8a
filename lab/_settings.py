"""How an experiment is run, as opposed to what it is about."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fairmeter._errors import InputError
from fairmeter._flow import Flow
from fairmeter.controller._status import DEFAULT_HEADROOM


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run.

    - `duration`: seconds of traffic.
    - `headroom`: the share of each capacity that is not allocated, so that ACKs, pings and the like get through.
      By default 1%, or 2% if there are TCP flows.
    - `tcp`: `paced` shapes each TCP sender just under its meter; `meter-only` leaves it to the meter.
    - `congestion`: TCP's congestion control.
    - `datapath`: `auto` takes Open vSwitch's kernel datapath where there is one.
    - `seed`: decides the order in which senders start, and the datagram sizes of unmetered flows.
    """

    duration: float = 10.0
    headroom: float | None = None
    tcp: Literal["paced", "meter-only"] = "paced"
    congestion: str = "cubic"
    datapath: Literal["auto", "kernel", "user"] = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, holds, wanted in (
            ("duration", 1 <= self.duration <= 86400, "between 1 and 86400 seconds"),
            ("headroom", 0 <= (self.headroom or 0) <= 0.5, "a share between 0 and 0.5"),
            ("tcp", self.tcp in ("paced", "meter-only"), "paced or meter-only"),
            ("congestion", re.fullmatch(r"\w{1,15}", self.congestion), "a name such as cubic or bbr"),
            ("datapath", self.datapath in ("auto", "kernel", "user"), "auto, kernel or user"),
        ):
            if not holds:
                raise InputError(f"{name}: must be {wanted}, not {getattr(self, name)!r}")


def headroom_for(settings: Settings, flows: Iterable[Flow]) -> float:
    """The headroom of a run. With 1%, TCP in both directions of a link starves for ACKs."""
    if settings.headroom is not None:
        return settings.headroom
    return DEFAULT_HEADROOM * (2 if any(flow.protocol == "tcp" for flow in flows) else 1)
