"""How the flows of one priority rise with time, as long as no link holds them back."""

from __future__ import annotations

import numpy as np

from fairmeter import Floats, Ints, Problem

CRUMBS = 1e-11  # of a bound; what earlier priorities and minimums seem to leave of one that they have filled


class Rise:
    """The rates of the growing `flows` as a function of time, while all others keep their `rates`.

    A flow with no group has its weight times the time, within its minimum and its demand. A group's total in this
    priority is its weight times the time, within its minimums and its limit, and is divided likewise among its flows.
    `ends` holds when each flow stops for its demand or its group's limit. From `late` on, nothing else is to start.
    """

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights, self._floors = problem.weights[flows], problem.minimums[flows]
        self._demands = problem.demands[flows]
        self._starts, self.ends = self._floors / self._weights, self._demands / self._weights
        self._grouped = np.flatnonzero(problem.memberships[flows] >= 0)
        if len(self._grouped):
            self._groups = _Groups(problem, flows[self._grouped], rates)
            self._starts[self._grouped], self.ends[self._grouped] = self._groups.starts, self._groups.ends
        self.end = float(self.ends.max())
        self.late = float(max(self._starts.max(), self.ends.max(initial=0, where=np.isfinite(self.ends))))

    def at(self, time: float) -> tuple[Floats, Floats]:
        """The rates, and how fast they are rising."""
        rates = np.where(time < self.ends, np.maximum(self._weights * time, self._floors), self._demands)
        pace = self._weights.copy()
        if len(self._grouped):
            rates[self._grouped], pace[self._grouped] = self._groups.at(time)
        return rates, np.where((self._starts <= time) & (time < self.ends), pace, 0.0)


class _Groups:
    """Growing flows that have a group. `starts` and `ends` say, for each flow, when its group's total moves."""

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights, self._floors = problem.weights[flows], problem.minimums[flows]
        self._demands = problem.demands[flows]
        numbers, self._labels = np.unique(problem.memberships[flows], return_inverse=True)
        listed = list(problem.used_groups.values())
        groups = [listed[number] for number in numbers.tolist()]
        others = rates.copy()
        others[flows] = 0
        peers = others * (problem.priorities == problem.priorities[flows[0]])
        limits = np.array([np.inf if group.limit is None else group.limit for group in groups])
        taken = problem.group_totals(others)[numbers][self._labels]
        room = limits[self._labels] - taken
        self._speeds = np.array([group.weight for group in groups])[self._labels]
        self._settled = problem.group_totals(peers)[numbers][self._labels]
        self._least, self._wanted = self._sums(self._floors), self._sums(self._demands)
        self._most = np.where(room - self._least > CRUMBS * taken, np.minimum(room, self._wanted), self._least)
        self.starts = (self._settled + self._least) / self._speeds
        self.ends = (self._settled + self._most) / self._speeds

    def _sums(self, values: Floats) -> Floats:
        """For each flow, the sum over its group."""
        return np.bincount(self._labels, values).astype(np.float64, copy=False)[self._labels]

    def at(self, time: float) -> tuple[Floats, Floats]:
        """Divide each total by weight. Where bounds are broken, those of the side that is broken more are final."""
        totals = np.where(time < self.ends, np.maximum(self._speeds * time - self._settled, self._least), self._most)
        rates = np.where(totals >= self._wanted, self._demands, self._floors)
        loose = (time >= self.starts) & (totals < self._wanted)
        while True:
            weights = self._weights * loose
            parts = np.divide(weights, self._sums(weights), out=np.zeros(len(weights)), where=loose)
            shares = parts * (totals - self._sums(np.where(loose, 0.0, rates)))
            rates = np.where(loose, np.clip(shares, self._floors, self._demands), rates)
            bends = np.where(loose, rates - shares, 0.0)
            final = (bends != 0) & (bends * self._sums(bends) >= 0)
            if not final.any():
                return rates, parts * self._speeds
            loose &= ~final
