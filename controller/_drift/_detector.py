"""Polls the switches and their queues for what others have done to them, and adds the findings to each status."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fairmeter._errors import RunError
from fairmeter._model import Network
from fairmeter.controller._drift._bridges import Bridges, MacLearning, has_failed_open
from fairmeter.controller._drift._paths import PathTracker
from fairmeter.controller._drift._wiring import WiringCheck
from fairmeter.controller._intent import Intent
from fairmeter.controller._openflow._channel import Channel
from fairmeter.controller._openflow._installer import Installer
from fairmeter.controller._openflow._runtime import dial
from fairmeter.controller._qdiscs._manager import QdiscManager
from fairmeter.controller._rules._fabric import Fabric, vlan_warnings
from fairmeter.controller._rules._shadowing import ShadowingRules
from fairmeter.controller._rules._tables import flow_id
from fairmeter.controller._status import Status
from fairmeter.system.ovs_sockets import management_socket

_MIN_POLL_INTERVAL = 0.5  # seconds
_MAX_POLL_INTERVAL = 2.0
_POLL_DUTY_CYCLE = 0.01  # the share of the time that polls may take, within those bounds
_MAX_FINDINGS = 8  # that a status lists


class DriftDetector:
    """Finds drift, foreign rules that shadow ours, and changes to the local bridges.

    Args:
        read_bridges: returns the bridges of this machine, or raises `RunError`.
        dials: whether to connect to those bridges, under someone else's forwarding.

    Attributes:
        next_poll: when `poll` is due, on the monotonic clock.
        drift: the findings that are not repaired yet.
        wiring: takes the frames that the switches send to the controller.
    """

    def __init__(
        self,
        channel: Channel,
        installer: Installer,
        qdiscs: QdiscManager,
        read_bridges: Callable[[], Bridges],
        *,
        dials: bool,
    ) -> None:
        self.next_poll = math.inf
        self.drift: tuple[str, ...] = ()
        self.wiring = WiringCheck(channel.send_frames)
        self._channel = channel
        self._installer = installer
        self._qdiscs = qdiscs
        self._read_bridges = read_bridges
        self._dials = dials
        self._dialled: set[int] = set()
        self._last_findings: tuple[str, ...] = ()
        self._finding_count = 0
        self._shadowing = ShadowingRules()
        self._fabric: Fabric | None = None
        self._bridges = Bridges()  # those of the fabric that are on this machine
        self._failed_open: Set[int] = frozenset()
        self._mac_learning = MacLearning(channel)
        self._paths = PathTracker()
        self._reconciled: set[int] = set()  # the switches that this engine has brought into line at least once
        self._unknown_flows: set[int] = set()  # by `flow_id`

    @property
    def local_dpids(self) -> Set[int]:
        """The datapath ids of the fabric's switches that are bridges of this machine."""
        return self._bridges.names.keys()

    def inherit(self, earlier: Status) -> None:
        """Go on counting findings from where an earlier controller stopped."""
        self._finding_count = earlier.drifts

    def poll(self, intent: Intent, dpids: Set[int], *, forced: bool) -> bool:
        """Read some switches again. Returns whether anything calls for a reconcile.

        A poll is `forced` if someone waits for it, so that nothing may be left for the next one.
        """
        start = time.monotonic()
        try:
            self._installer.poll(dpids)
            changed = self._qdiscs.poll(intent, forced=forced)
            changed |= self._update_bridges(intent.fabric)
            if intent.fabric.forwarding == "existing":
                changed |= self._paths.poll(self._bridges.names)
            else:
                self._mac_learning.refresh(intent)
            changed |= self._collect_drift(intent.fabric)
            changed |= self._update_shadowing(intent.fabric)
            changed |= self._update_failed_open()
            changed |= self._check_wiring(intent.fabric)
            return changed
        finally:
            end = time.monotonic()
            interval = (end - start) / _POLL_DUTY_CYCLE
            self.next_poll = end + min(max(interval, _MIN_POLL_INTERVAL), _MAX_POLL_INTERVAL)

    def complete_intent(self, intent: Intent, up_ports: Mapping[int, Set[int]], *, reread: bool) -> Intent:
        """Add to an intent what only the bridges can tell: their VLANs, or the paths of their own forwarding.

        The bridges are read again if the fabric has changed, or with `reread`.
        """
        fabric = intent.fabric
        if reread:
            self._find_unknown_flows(intent)
        if reread or fabric != self._fabric:
            self._fabric = fabric
            self._update_bridges(fabric)
        if self.wiring.flooding_port:
            fabric = replace(fabric, probed=False)
            intent = replace(intent, fabric=fabric)
        if fabric.forwarding == "existing":
            return self._paths.pin(intent, self._bridges.names, fabric.failed_links(up_ports))
        if self._bridges.vlans:
            return replace(intent, fabric=replace(fabric, vlans=self._bridges.vlans))
        return intent

    def annotate(self, status: Status) -> Status:
        """Add the drift that has been found to a status."""
        return replace(status, drift=self.drift, drifts=self._finding_count, last_drifts=self._last_findings)

    def after_reconcile(self, status: Status, intent: Intent, network: Network) -> Status:
        """Add all findings to the status of a reconcile. In `network`, the links that have failed are down."""
        fabric = intent.fabric
        if self.next_poll == math.inf:
            self.next_poll = time.monotonic() + _MIN_POLL_INTERVAL
        self._collect_drift(fabric)
        self._update_shadowing(fabric)
        if not (status.errors or status.pending):  # so everything is as it should be
            self.drift = ()

        if fabric.forwarding == "existing":
            down = tuple(link for link in status.links_down if link not in self._paths.idle_links)
            status = replace(status, links_down=down, path_warnings=self._paths.warnings)
        else:
            self._mac_learning.follow_tree(network, fabric, self._bridges, status.disconnected)
        if fabric.vlans:
            paths = {name: [subflow.path.arcs for subflow in subflows] for name, subflows in status.subflows.items()}
            status = replace(status, path_warnings=tuple(vlan_warnings(fabric, intent.scenario.flows, paths)))
        self._reconciled.update(dpid for name, dpid in fabric.dpids.items() if name not in status.disconnected)
        self._check_wiring(fabric)
        status = replace(
            status,
            foreign=self._foreign_warnings(intent),
            miswired=self.wiring.findings.errors,
            port_warnings=self.wiring.findings.warnings,
            unknown_flows=len(self._unknown_flows),
        )
        return self.annotate(replace(status, warnings=(*status.warnings, *status.findings)))

    def _check_wiring(self, fabric: Fabric) -> bool:
        """Check the wiring, if the fabric asks for that. Returns whether the findings have changed."""
        if not (self._fabric and self._fabric.probed):  # as it was stated, since a pause clears this in `fabric`
            return False
        # A switch has the rule for probes only once it has been brought into line.
        ports = {port: state for port, state in self._channel.port_states().items() if port[0] in self._reconciled}
        return self.wiring.poll(fabric, ports, time.monotonic())

    def _find_unknown_flows(self, intent: Intent) -> None:
        """Record the flows that an earlier controller has left on the switches, and that the intent lacks."""
        by_flow = self._installer.installed.by_flow
        found = {flow for flow, rules in by_flow.items() if rules[0].key.dpid not in self._reconciled}
        self._unknown_flows |= found.difference(flow_id(flow.name) for flow in intent.scenario.flows)

    def _foreign_warnings(self, intent: Intent) -> tuple[str, ...]:
        """Describe the rules that take the flows' packets: those of others, and that of a bridge that failed open."""
        warnings: list[str] = []
        if self._shadowing.keys:
            warnings += self._shadowing.warnings(self._installer.installed, intent.scenario.flows, intent.fabric)
        for name, dpid in intent.fabric.dpids.items():
            if dpid in self._failed_open:
                warnings.append(
                    f"switch {name} has lost its controller and is not in fail mode secure, "
                    "so it switches above all rules, and meters nothing"
                )
        return tuple(warnings)

    def _collect_drift(self, fabric: Fabric) -> bool:
        """Take the drift that the installers have come across. Returns whether there was any."""
        findings = []
        for dpid, change in (*self._installer.take_drift(), *self._qdiscs.drift.take_drift()):
            findings.append(f"switch {fabric.names.get(dpid, hex(dpid))}: {change} by someone else")
        self.drift = tuple(dict.fromkeys((*self.drift, *findings)))
        self._last_findings = (*self._last_findings, *findings)[-_MAX_FINDINGS:]
        self._finding_count += len(findings)
        return bool(findings)

    def _update_shadowing(self, fabric: Fabric) -> bool:
        """Follow the foreign rules that may outrank ours. Returns whether they have changed."""
        shadowing = ShadowingRules(self._installer.foreign, fabric.forwarding)
        if shadowing.keys == self._shadowing.keys:
            return False
        self._shadowing = shadowing
        return True

    def _update_bridges(self, fabric: Fabric) -> bool:
        """Read the local bridges, if they are within reach. Returns whether they have changed."""
        before = self._bridges
        with suppress(RunError):
            self._bridges = self._read_bridges().only(fabric.names.keys())
            if self._dials and fabric.forwarding == "existing":
                self._dial_disconnected()
        return self._bridges != before

    def _dial_disconnected(self) -> None:
        for dpid in self._bridges.names.keys() - self._channel.connected - self._dialled:
            path = str(management_socket(self._bridges.names[dpid]))
            self._dialled.add(dpid)
            dial(path, partial(self._dialled.discard, dpid))

    def _update_failed_open(self) -> bool:
        """Find the bridges that have failed open. Returns whether they have changed."""
        before = self._failed_open
        names = self._bridges.names
        with suppress(RunError):
            self._failed_open = {dpid for dpid in self._bridges.may_fail_open if has_failed_open(names[dpid])}
        return self._failed_open != before
