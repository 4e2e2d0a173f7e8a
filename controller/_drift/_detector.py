"""Looks, between passes, for what others have done to the switches and their queues."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fairmeter._errors import RunError
from fairmeter._model import Network
from fairmeter.controller._drift._bridges import Bridges, has_failed_open, management_socket, read_bridges
from fairmeter.controller._drift._bridging import MacLearning
from fairmeter.controller._drift._paths import PathTracker
from fairmeter.controller._intent import Intent
from fairmeter.controller._queues import QdiscManager
from fairmeter.controller._rules import Fabric, ShadowingRules, vlan_warnings
from fairmeter.controller._status import Status
from fairmeter.controller._switches import Channel, Installer, dial

_SOONEST, _LATEST = 0.5, 2.0  # seconds between looks
_SHARE = 0.01  # of the time that looks may take, within those bounds
_KEPT = 8  # findings


class DriftDetector:
    """Finds drift, and leaves the installers knowing what is really there. The next pass then mends it.

    It gives each status the `drift` that is not mended yet, the last findings and their count, and the foreign rules.
    Where Open vSwitch is on this machine, it also follows the bridges' VLANs and the paths that others' rules give.
    """

    def __init__(self, channel: Channel, installer: Installer, qdiscs: QdiscManager, *, dials: bool) -> None:
        self.next_poll = math.inf
        self.drift: tuple[str, ...] = ()
        self._installer, self._qdiscs = installer, qdiscs
        self._foreign, self._rivals = installer.foreign, ShadowingRules()
        self._found: tuple[str, ...] = ()
        self._count = 0
        self._channel, self._dials = channel, dials
        self._dialled: set[int] = set()
        self._bridges = Bridges({}, {}, frozenset())  # those of the intent that are on this machine
        self._bridging, self._paths = MacLearning(channel), PathTracker()
        self._fabric: Fabric | None = None
        self._failed_open: Set[int] = frozenset()

    def inherit(self, earlier: Status) -> None:
        """Go on counting from where an earlier controller was."""
        self._count = earlier.drifts

    def poll(self, intent: Intent, dpids: Set[int], *, hurried: bool) -> bool:
        """Look at some switches, `hurried` if someone waits. Returns whether anything calls for a pass."""
        start = time.monotonic()
        try:
            self._installer.poll(dpids)
            unsure = self._qdiscs.look(intent, hurried=hurried)
            rewired = self._read_bridges(intent.fabric)
            if intent.fabric.forwarding == "existing":
                rewired |= self._paths.poll(self._bridges.names)
            else:
                self._bridging.refresh(intent)
            return any([self._collect(intent), unsure, rewired, self._find_failed_open()])
        finally:
            self.next_poll = time.monotonic() + min(max((time.monotonic() - start) / _SHARE, _SOONEST), _LATEST)

    def complete_intent(self, intent: Intent, live_ports: Mapping[int, Set[int]], *, again: bool) -> Intent:
        """An intent with what only the switches can tell: their VLANs, or the paths of their own forwarding."""
        fabric = intent.fabric
        if again or fabric != self._fabric:
            self._fabric = fabric
            self._read_bridges(fabric)
        if fabric.forwarding == "existing":
            down = {port for port in fabric.ports if port[1] not in live_ports.get(port[0], {port[1]})}
            dead = {port for arc, port in enumerate(fabric.ports) if port in down or fabric.ports[arc ^ 1] in down}
            return self._paths.pinned(intent, self._bridges.names, dead)
        return replace(intent, fabric=replace(fabric, vlans=self._bridges.vlans)) if self._bridges.vlans else intent

    def annotate(self, status: Status) -> Status:
        """A status with what has been found."""
        return replace(status, drift=self.drift, drifts=self._count, last_drifts=self._found)

    def after_reconcile(self, status: Status, intent: Intent, network: Network) -> Status:
        """The status of a pass, which has mended everything unless it was held up. The `network` is as it stands."""
        if self.next_poll == math.inf:
            self.next_poll = time.monotonic() + _SOONEST
        self._collect(intent)
        if not (status.errors or status.pending):
            self.drift = ()
        fabric, flows = intent.fabric, intent.scenario.flows
        if fabric.forwarding == "existing":
            down = tuple(link for link in status.down if link not in self._paths.idle)
            status = replace(status, down=down, path_warnings=self._paths.warnings)
        else:
            self._bridging.follow(network, fabric, self._bridges.names, status.disconnected)
        if fabric.vlans:
            paths = {name: [subflow.path.arcs for subflow in subflows] for name, subflows in status.subflows.items()}
            status = replace(status, path_warnings=tuple(vlan_warnings(fabric, flows, paths)))
        foreign = self._rivals.warnings(self._installer.installed, flows, fabric) if self._rivals.keys else ()
        failed_open = tuple(
            f"switch {name} has lost its controller and is not in fail mode secure, so it switches above all rules, "
            "and meters nothing"
            for name, dpid in fabric.dpids.items()
            if dpid in self._failed_open
        )
        status = replace(status, foreign=(*foreign, *failed_open))
        return self.annotate(replace(status, warnings=(*status.warnings, *status.findings)))

    def _read_bridges(self, fabric: Fabric) -> bool:
        """Returns whether they have changed. Over someone else's forwarding, it connects to those that are away."""
        before = self._bridges
        with suppress(RunError):
            names, vlans, fail_open = read_bridges()
            self._bridges = Bridges(
                {dpid: name for dpid, name in names.items() if dpid in fabric.names},
                {port: vlan for port, vlan in vlans.items() if port[0] in fabric.names},
                fail_open.intersection(fabric.names),
            )
            if self._dials and fabric.forwarding == "existing":
                for dpid in self._bridges.names.keys() - self._channel.connected - self._dialled:
                    path = str(management_socket(names[dpid]))
                    self._dialled.add(dpid)
                    dial(path, partial(self._dialled.discard, dpid))
        return self._bridges != before

    def _find_failed_open(self) -> bool:
        """Returns whether they have changed."""
        before = self._failed_open
        with suppress(RunError):
            self._failed_open = {dpid for dpid in self._bridges.fail_open if has_failed_open(self._bridges.names[dpid])}
        return self._failed_open != before

    def _collect(self, intent: Intent) -> bool:
        """Take what the installers have come across. Returns whether any of it is new."""
        found = tuple(
            f"switch {intent.fabric.names.get(dpid, hex(dpid))}: {text} by someone else"
            for dpid, text in (*self._installer.take_drift(), *self._qdiscs.damage.take_drift())
        )
        self.drift = tuple(dict.fromkeys((*self.drift, *found)))
        self._found, self._count = (*self._found, *found)[-_KEPT:], self._count + len(found)
        if self._installer.foreign is self._foreign:
            return bool(found)
        before, self._foreign = self._rivals.keys, self._installer.foreign
        if (rivals := ShadowingRules(self._foreign, intent.fabric.forwarding)).keys != before:
            self._rivals = rivals
        return bool(found) or rivals.keys != before
