"""Tells from the kernel's notices which ports' queues someone else has changed."""

from __future__ import annotations

import time
from collections.abc import Sequence

from fairmeter.controller._queues._model import QUEUE_NUMBERS
from fairmeter.controller._queues._ports import QdiscSnapshot
from fairmeter.controller._queues._shaping import BARE, SUBFLOW_QDISC
from fairmeter.controller._rules import Port
from fairmeter.system.netlink import ROOT, Notice

_INGRESS = 0xFFFF  # the handle of the queue for what a port receives
_PAUSE = 1.0  # seconds in which a user who has stripped a lab's port may give it a queue of their own


class Damage:
    """`spoilt` holds the device of each port that must be mended. A lab shapes its own ports, which is no damage."""

    def __init__(self) -> None:
        self.spoilt: dict[Port, str] = {}
        self._reshaping: set[Port] = set()  # by a lab, whose next intent will tell
        self._stripped: dict[Port, tuple[str, float]] = {}  # a lab's ports that lost their root, and when
        self._drift: list[tuple[int, str]] = []

    def look(self, heard: Sequence[tuple[Port, Notice]], lost: bool, *, in_lab: bool, hurried: bool) -> bool:
        """Take some notices. Returns whether so many were `lost` that every port must be read."""
        now = time.monotonic()
        if in_lab:
            self._reshaping |= {port for port, each in heard if each.handle == BARE << 16}
            self._stripped |= {port: (each.device, now) for port, each in heard if each.strips}
            self._stripped = {port: each for port, each in self._stripped.items() if port not in self._reshaping}
        concerns_us = _is_of_flows if in_lab else _is_of_sending
        waiting = self._reshaping | self._stripped.keys()
        changed = {port: each.device for port, each in heard if port not in waiting and concerns_us(each)}
        if due := {port: name for port, (name, when) in self._stripped.items() if hurried or now > when + _PAUSE}:
            self._stripped = {port: each for port, each in self._stripped.items() if port not in due}
            self.spoilt |= due
            survey = QdiscSnapshot()  # a queue of the user's is a limit, which is the lab's to take up
            changed |= {port: name for port, name in due.items() if survey.is_bare(name)}
        self.spoilt |= changed
        self._drift += [(dpid, f"the queues of {device} changed") for (dpid, _), device in changed.items()]
        return lost and not self._reshaping

    def forget(self) -> None:
        """Every port has been read."""
        self._reshaping, self._stripped = set(), {}

    def take_drift(self) -> list[tuple[int, str]]:
        """What was found at each switch since the last call."""
        drift, self._drift = self._drift, []
        return drift


def _is_of_sending(notice: Notice) -> bool:
    return notice.parent == ROOT or notice.parent >> 16 != _INGRESS


def _is_of_flows(notice: Notice) -> bool:
    """Whether it tells of a filter, or of a class or a queue that is a flow's own."""
    handles = notice.handle, notice.parent
    is_filter = notice.parent in (SUBFLOW_QDISC << 16, 1 << 16)
    return is_filter or any(each >> 16 == SUBFLOW_QDISC and each & 0xFFFF in QUEUE_NUMBERS for each in handles)
