"""The settings of a run: how a scenario is run, as opposed to what it describes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

from fairmeter._errors import InputError
from fairmeter._result import Enforce

Source = Literal["auto", "iperf3", "builtin"]

MAX_DURATION = 86400.0  # seconds
DEFAULT_CONTROL_DELAY = 0.01  # seconds
_MAX_CONTROL_DELAY = 10.0  # seconds
_MAX_OVERDRIVE = 100
_MIN_POLL_INTERVAL = 0.2  # seconds; reading the counters more often would load the machine


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run. One that is None is chosen to suit the scenario, and the result records the choice.

    - `duration`: seconds of traffic. By default 10, or long enough for the scenario's events, or 20 for many flows
      in a guest.
    - `headroom`: the share of each capacity that is not allocated, so that ACKs, pings and the like get through.
      By default 1%, or 2% if there are TCP flows.
    - `scale`: multiplies every capacity and demand. By default 1, or less for steady UDP beyond the machine.
    - `live`: an iterative policy plays a round every `interval` seconds, from the switches' counters.
    - `resolution`: seconds between the points of a series. By default 0.5, or 0.1 for a small run that changes.
    - `enforce`: `queue` gives each flow a meter, and a queue at its first switch; `meter` gives it the meter alone.
      Under `lend` its allocation is a floor, and it may borrow what others leave idle.
    - `source`: what sends the traffic. `auto` takes `iperf3` where it can keep up, and else the lighter `builtin`.
    - `overdrive`: tests the meters. A UDP sender with no `offer` sends this multiple of its flow's highest allocation,
      and a metered TCP sender ignores its demand. By default each sender keeps to its demand, under every policy.
    - `tcp`: `free` leaves TCP senders alone, and `paced` shapes each just under its meter.
    - `congestion`: TCP's congestion control.
    - `forwarding`: for `attach`. `existing` leaves it to the switches' own rules or controller.
    - `datapath`: `auto` takes Open vSwitch's kernel datapath where there is one.
    - `runtime`: what runs the controller's app: `os-ken`, or `ryu` after `scripts/setup --ryu`.
    - `seed`: decides the order in which senders start, and the datagram sizes of unmetered flows. In virtual time it
      also decides the kernel's random numbers.
    - `control_delay`: in virtual time, the seconds that the controller takes to act on a change. By default 0.01.
    """

    duration: float | None = None
    headroom: float | None = None
    scale: float | None = None
    live: bool = False
    interval: float = 0.2
    resolution: float | None = None
    source: Source = "auto"
    enforce: Enforce = "queue"
    tcp: Literal["free", "paced"] = "free"
    congestion: str = "cubic"
    forwarding: Literal["fairmeter", "existing"] = "fairmeter"
    datapath: Literal["auto", "kernel", "user"] = "auto"
    runtime: Literal["os-ken", "ryu"] = "os-ken"
    seed: int = 0
    control_delay: float | None = None
    overdrive: float | None = None

    def __post_init__(self) -> None:
        if self.duration is not None and not 1 <= self.duration <= MAX_DURATION:
            raise self._error("duration", f"between 1 and {MAX_DURATION:g} seconds")
        if self.headroom is not None and not 0 <= self.headroom <= 0.5:
            raise self._error("headroom", "a share between 0 and 0.5")
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise self._error("scale", "a factor above zero")
        if not 0.05 <= self.interval <= 60:
            raise self._error("interval", "between 0.05 and 60 seconds")
        if self.resolution is not None and not 0.1 <= self.resolution <= 1:
            raise self._error("resolution", "between 0.1 and 1 second")
        if self.control_delay is not None and not 0 <= self.control_delay <= _MAX_CONTROL_DELAY:
            raise self._error("control_delay", f"between 0 and {_MAX_CONTROL_DELAY:g} seconds")
        if self.overdrive is not None and not 0 < self.overdrive <= _MAX_OVERDRIVE:
            raise self._error("overdrive", f"a factor above zero and at most {_MAX_OVERDRIVE}")
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise self._error(name, f"{', '.join(choices[:-1])} or {choices[-1]}")
        if self.enforce == "lend" and self.tcp != "free":
            raise self._error("tcp", "free, for a flow to borrow under lend")
        if not re.fullmatch(r"\w{1,15}", self.congestion):
            raise self._error("congestion", "a name such as cubic or bbr")

    def _error(self, name: str, expected: str) -> InputError:
        return InputError(f"{name}: must be {expected}, not {getattr(self, name)!r}")


# The values of each setting that is one of a few words.
CHOICES = {name: get_args(hint) for name, hint in get_type_hints(Settings).items() if get_origin(hint) is Literal}


@dataclass(frozen=True, kw_only=True)
class ResolvedSettings(Settings):
    """Settings in which every number has been chosen. `control_delay` is None in real time."""

    duration: float = 10.0
    headroom: float = 0.01
    scale: float = 1.0
    resolution: float = 0.5

    @property
    def virtual(self) -> bool:
        """Whether the run is in virtual time."""
        return self.control_delay is not None

    @property
    def poll_interval(self) -> float:
        """Seconds between readings of the counters."""
        return max(self.resolution, _MIN_POLL_INTERVAL)


def common_source(sources: Iterable[Source]) -> Source:
    """Return the one traffic source for runs that are to be compared, given the one that each would take alone.

    The built-in source can send whatever iperf3 can, but not the other way round.
    """
    return "builtin" if "builtin" in sources else "iperf3"
