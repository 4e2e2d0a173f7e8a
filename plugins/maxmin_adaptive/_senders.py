"""Estimates what a flow's sender wants, from the counters of its meters and queues. Rates are Mbit/s.

A flow of all IP may carry anything, so a sender is judged by what it does. A *constant* one has kept its rate under
a limit that was well above or below it, so what it offers is what it wants. Any other is *elastic*: like TCP, it may
offer no more than its limit however much it wants, and only shows that it is held back.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import fmean, median_high
from typing import NamedTuple

from fairmeter import Observation

# Numbers of samples:
_MAX_SAMPLES = 16
_RECENT = 3  # whose median ignores one bad sample
_WINDOW = 6  # outlasts TCP's timeouts, and the pauses of an application that writes in blocks

_OUTLIER = 0.2  # a sample further than this fraction from the recent median is noise, or from before a change
_MAX_TREND = 0.05  # between the halves of a window, for a rate that counts as constant
_OVERRUN = 2  # times what its meter passes, for a flood; TCP over a short round trip keeps offering 1.4 times
_SATURATED = 0.96  # a sender that offers this fraction of its limit is using all of it
_STANDING_BACKLOG = 3000  # bytes, which two full frames exceed,
_STANDING_BACKLOG_PER_MBPS = 6250  # or 50 ms of the limit if that is less

# Multiples of a rate:
_CONSTANT_MARGIN = 1.005  # covers the error of the average
_ELASTIC_MARGIN = 1.1  # well beyond the noise, so that a sender that takes it is noticed
_SLOW_START_GROWTH = 2


class Sample(NamedTuple):
    """What a flow `offered` its meters and they `passed` in one interval, under a `limit`."""

    offered: float
    passed: float
    limit: float
    backlog: int | None  # bytes in its queues at the end, if it has any

    @classmethod
    def of(cls, flow: str, observed: Observation, limit: float) -> Sample | None:
        """Return a flow's sample, or None if it is missing or impossible."""
        offered = observed.offered.get(flow, math.nan)
        if not 0 <= offered < math.inf:
            return None
        return cls(offered, observed.passed.get(flow, offered), limit, observed.backlog.get(flow))

    @property
    def is_backlogged(self) -> bool:
        """Whether more waited in its queues than chance would leave there."""
        return (self.backlog or 0) > min(_STANDING_BACKLOG, _STANDING_BACKLOG_PER_MBPS * self.limit)

    @property
    def is_overrun(self) -> bool:
        """Whether the meters dropped more than a sender that backs off would let them."""
        return self.offered > _OVERRUN * self.passed

    @property
    def is_held_back(self) -> bool:
        """Whether the flow used all of its limit, or had packets waiting."""
        return self.is_backlogged or self.offered >= _SATURATED * self.limit


class Estimate(NamedTuple):
    """What a sender would do in the next interval."""

    sending: float  # the most that it would send under its present limit
    request: float  # the limit that it may have at once, up to its target, however small the paper's step is
    useful: float  # the highest limit that is of use to it


@dataclass(frozen=True)
class SenderHistory:
    """One flow's last `samples`, and its sender's `constant_rate` if it has shown one."""

    samples: tuple[Sample, ...] = ()
    constant_rate: float | None = None

    @property
    def is_elastic(self) -> bool:
        """Whether the sender has been counted, and may follow its limit."""
        return bool(self.samples) and self.constant_rate is None and not self.samples[-1].is_overrun

    def with_sample(self, sample: Sample, protocol: str) -> SenderHistory:
        """Return the history after one more interval."""
        samples = (*self.samples, sample)[-_MAX_SAMPLES:]
        median = median_high(sample.offered for sample in samples[-_RECENT:])
        if protocol == "tcp" or not median:
            return SenderHistory(samples)
        if self._stays_constant(samples, median) or _floods(samples, median) or _leaves_room(samples, median):
            return SenderHistory(samples, fmean(each.offered for each in samples if _agree(each.offered, median)))
        return SenderHistory(samples)

    def estimate(self) -> Estimate:
        """Return what the sender would do next."""
        if self.constant_rate is not None:
            rate = self.constant_rate * _CONSTANT_MARGIN
            return Estimate(rate, 0.0, rate)
        if not self.is_elastic:
            return Estimate(math.inf, 0.0, math.inf)
        latest = self.samples[-1]
        if self._is_greedy():
            return Estimate(math.inf, latest.limit * _SLOW_START_GROWTH, math.inf)
        if latest.is_held_back:
            sustained = min(sample.offered for sample in self.samples[-_RECENT:])
            useful = max(latest.limit, sustained) * _ELASTIC_MARGIN
            return Estimate(math.inf, useful, useful)
        mean = fmean(sample.offered for sample in self.samples[-_WINDOW:])
        useful = max(mean * _ELASTIC_MARGIN, latest.offered / _SATURATED)
        return Estimate(max(mean, latest.offered), useful, useful)

    def _stays_constant(self, samples: Sequence[Sample], median: float) -> bool:
        """Tell whether a constant sender still is. It is not if a limit that covers its rate holds it back."""
        if self.constant_rate is None or not _agree(median, self.constant_rate):
            return False
        covered = [sample for sample in samples[-_RECENT:] if sample.limit >= self.constant_rate]
        keeps_losing = sum(sample.passed < _SATURATED * sample.offered for sample in covered) == _RECENT
        return not (keeps_losing or any(sample.is_backlogged for sample in covered))

    def _is_greedy(self) -> bool:
        """Tell whether the sender is held back in more than one of its usual bursts.

        A meter's drops make TCP pause. Where no queue shows a backlog meanwhile, they count for a whole window.
        """
        remembered = _WINDOW if self.samples[-1].backlog is None else 1
        if any(sample.passed < sample.offered for sample in self.samples[-remembered:]):
            return True
        held = list(takewhile(lambda sample: sample.is_held_back, reversed(self.samples)))
        if not held:
            return False
        earlier = self.samples[: -len(held)][-_WINDOW:]
        return len(held) >= _WINDOW or sum(sample.limit for sample in held) > sum(sample.offered for sample in earlier)


def _agree(rate: float, reference: float) -> bool:
    return abs(rate - reference) <= _OUTLIER * reference


def _floods(samples: Sequence[Sample], median: float) -> bool:
    """Tell whether a sender has kept to one rate while its meters dropped much of it."""
    recent = samples[-_RECENT:]
    return len(recent) == _RECENT and all(sample.is_overrun and _agree(sample.offered, median) for sample in recent)


def _leaves_room(samples: Sequence[Sample], median: float) -> bool:
    """Tell whether a sender has kept to one rate for a whole window, while it could have sent more."""
    window = samples[-_WINDOW:]
    if len(window) < _WINDOW or any(sample.is_backlogged or not _agree(sample.offered, median) for sample in window):
        return False
    rates = [sample.offered for sample in window]
    trend = fmean(rates[_WINDOW // 2 :]) - fmean(rates[: _WINDOW // 2])
    return abs(trend) <= _MAX_TREND * median and fmean(rates) < _SATURATED * fmean(sample.limit for sample in window)
