"""Estimates the wall time that a run has left."""

from __future__ import annotations

import time

_MIN_SAMPLE = 0.05  # the share of the traffic from which its pace says more than the plan


class WallProgress:
    """Follows a run's clock against the wall's. The arguments are the plan's estimates, in seconds."""

    def __init__(self, wall_seconds: float, traffic_seconds: float) -> None:
        self._wall_seconds = wall_seconds
        self._traffic_seconds = traffic_seconds
        self._first: tuple[float, float] | None = None  # the run's time and the wall's, when first recorded
        self._now = 0.0

    def record(self, now: float) -> None:
        """Note that the traffic has lasted so many seconds."""
        self._first = self._first or (now, time.monotonic())
        self._now = now

    def seconds_left(self) -> float:
        """Return the estimate."""
        if self._first is None:
            return self._wall_seconds
        first, first_wall = self._first
        traffic_done, wall_done = self._now - first, time.monotonic() - first_wall
        if traffic_done <= _MIN_SAMPLE * self._traffic_seconds:
            return max(0.0, self._wall_seconds - wall_done)
        return max(0.0, self._traffic_seconds - self._now) * wall_done / traffic_done
