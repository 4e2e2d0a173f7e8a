"""Unused labels and queues stay for a while."""

import math

from fairmeter.controller._rules._postponed import Postponed


def test_a_change_that_is_named_again_keeps_its_time():
    waiting = Postponed()
    waiting.replace(["old", "wanted again"], now=0)
    waiting.replace(["old", "new"], now=1)
    assert (waiting.next_due, waiting.take_due(1.9)) == (2, [])
    assert waiting.take_due(2) == ["old"]
    assert waiting.take_due(9) == ["new"]
    assert waiting.next_due == math.inf
