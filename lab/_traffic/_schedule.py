"""What is still to happen in a run, and which transfers have ended."""

from __future__ import annotations

from collections import deque

from fairmeter._scenarios import Event, Scenario, first_starts, still_due, timeline


class Schedule:
    """A scenario's timeline, up to a run's `duration`. The keys of `ended` are the transfers that have."""

    def __init__(self, scenario: Scenario, duration: float) -> None:
        self.ended: dict[str, None] = {}
        times, starts = list(timeline(scenario)), first_starts(scenario)
        self._times = deque((at, events) for at, events in times if at < duration)
        self._arrivals = deque(sorted((starts[flow.name], flow.name) for flow in scenario.flows if flow.size))
        self.has_transfers, self._duration = bool(self._arrivals), duration
        self._starts_left = sum(event.start is not None for _, events in times for event in events)

    @property
    def due(self) -> float | None:
        """When the next event is."""
        return self._times[0][0] if self._times else None

    @property
    def is_spent(self) -> bool:
        """Whether the run may end once no flow is sending: it has transfers, and nothing more will start."""
        return self.has_transfers and not self._starts_left

    def take(self, now: float) -> list[Event]:
        """All the events that are due, so that a run that has fallen behind catches up in one step."""
        events = []
        while self._times and self._times[0][0] <= now:
            events += self._times.popleft()[1]
        self._starts_left -= sum(event.start is not None for event in events)
        return still_due(events, self.ended)

    def coming(self, until: float) -> list[str]:
        """The transfers that start by a time, and that no earlier call has named."""
        names = []
        while self._arrivals and self._arrivals[0][0] <= min(until, self._duration):
            names.append(self._arrivals.popleft()[1])
        return names

    def describe(self, event: Event) -> tuple[str, str]:
        """An event's kind and text. A transfer that has ended did not merely stop."""
        return ("end", f"{event.stop} ends") if event.stop in self.ended else (event.kind, str(event))
