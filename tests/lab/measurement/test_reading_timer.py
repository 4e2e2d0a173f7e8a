"""A reading of counters is placed at the time when they were read."""

from pytest import approx

from fairmeter.lab._measurement._recorder import ReadingTimer


class Counter:
    """Counts the seconds of its own clock. Each reading takes the next of some `pauses`, after the count is read."""

    def __init__(self, *pauses):
        self.now = 0.0
        self.pauses = list(pauses)
        self.timer = ReadingTimer(self.take, lambda: self.now)

    def take(self):
        count = self.now
        self.now += self.pauses.pop(0)
        return count

    def error(self):
        count, when = self.timer.read()
        return when - count


def test_a_reading_that_was_delayed_is_taken_again():
    counter = Counter(0.002, 0.002, 0.05, 0.002)
    assert [counter.error() for _ in range(3)] == approx([0.001] * 3)
    assert not counter.pauses


def test_the_quickest_of_three_slow_attempts_is_kept():
    counter = Counter(0.002, 0.05, 0.02, 0.03)
    assert [counter.error() for _ in range(2)] == approx([0.001, 0.01])


def test_readings_that_are_always_slow_are_taken_once():
    counter = Counter(*[0.04] * 6)
    assert [counter.error() for _ in range(4)] == approx([0.02] * 4)
    assert not counter.pauses
