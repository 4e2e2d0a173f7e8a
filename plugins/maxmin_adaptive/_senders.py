"""What a live round learns about the senders from noisy meter counters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import fmean, median_high

_WINDOW = 16  # readings that are averaged
_ALIKE = 0.2  # a reading further than this part from the recent median is a hiccup, or from before a change
_OVERRUN = 1.25  # a sender that offers this multiple of its limit takes no notice of the limit
_PRESSING = 0.96  # a sender that offers this part of its limit, over three readings, is using all of it
_STEADY_ROOM = 1.005  # covers the error of the average
_YIELDING_ROOM = 1.25  # well beyond the noise, so that a sender that takes it is noticed


@dataclass(frozen=True)
class Sender:
    """The last `readings` of what one flow offered its meter, and what follows from them.

    An `insistent` sender has been seen to ignore its limit, so what it offers is what it wants, and it needs
    next to no room to show a rise. Any other, such as TCP, may want more whenever its last `uses` of its limit
    are nearly whole.
    """

    readings: tuple[float, ...] = ()
    insistent: bool = False
    uses: tuple[float, ...] = ()

    def after(self, offered: float | None, limit: float, protocol: str) -> Sender:
        """This sender after one more interval under `limit`. A missing or impossible reading changes nothing."""
        if offered is None or not 0 <= offered < math.inf:
            return self
        insistent = protocol == "udp" and (self.insistent or offered > _OVERRUN * limit)
        return Sender(
            (*self.readings[1 - _WINDOW :], offered), insistent, (*self.uses[-2:], min(offered / limit, _OVERRUN))
        )

    def estimate(self) -> tuple[float, float]:
        """The most that it would send under its present limit, and the highest limit that is of use to it."""
        if not self.readings or (not self.insistent and fmean(self.uses) >= _PRESSING):
            return math.inf, math.inf
        centre = median_high(self.readings[-3:])
        usual = fmean(reading for reading in self.readings if abs(reading - centre) <= _ALIKE * centre)
        if self.insistent:
            return usual * _STEADY_ROOM, usual * _STEADY_ROOM
        return max(usual, self.readings[-1]), max(usual, self.readings[-1]) * _YIELDING_ROOM
