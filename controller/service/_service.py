"""Changes to the flows, the policy and the configuration, one at a time and each all or nothing.

A change is tried on paper, then on the switches, and stored last. So the store never holds what was refused,
and what a crash leaves on the switches unstored is taken off them at the next start.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, InputError, RunError
from fairmeter.controller._status import Status
from fairmeter.controller._supervisor import Supervisor
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._desired import Desired, desire
from fairmeter.controller.service._entries import FlowSpec, PolicySpec, validate
from fairmeter.controller.service._preview import DERIVED, changes, summarise
from fairmeter.controller.service._store import Store
from fairmeter.topos._input import Document

_LOG = logging.getLogger("fairmeter.service")
_PATIENCE = 60.0  # seconds for one update


class MissingError(InputError):
    """No flow has that name."""


class ConflictError(InputError):
    """The name is taken, or the flow is the configuration's."""


class RefusedError(RunError):
    """A switch, or the policy on the network as it is now, refused a change."""


class StoreError(RunError):
    """The state could not be written."""


class Outcome(NamedTuple):
    """A stored change: the state before and after it, and how the switches stand."""

    before: Desired
    after: Desired
    status: Status


def with_summary(desired: Desired) -> Desired:
    """The state as it is stored, with its revision raised if it differs from the one last applied."""
    applied = summarise(desired)
    revision = desired.stored.revision + (applied != desired.stored.applied)
    return replace(desired, stored=desired.stored.model_copy(update={"revision": revision, "applied": applied}))


class Service:
    """What the API and signals ask for. Any thread may call it. `desired` is always what is stored."""

    def __init__(self, desired: Desired, store: Store, supervisor: Supervisor) -> None:
        self.desired, self.supervisor = desired, supervisor
        self.reload_error: str | None = None
        self.on_pass: Callable[[Status], None] = lambda _: None
        self._store = store
        self._writing = threading.Lock()
        supervisor.listener = self._hear
        self._enforce(desired)

    def add_flow(self, spec: FlowSpec) -> Outcome:
        """Add a flow under a name that is free."""
        with self._writing:
            if spec.name in self.desired.flows:
                raise ConflictError(f"a flow is already called {spec.name}")
            return self._set_flow(spec.name, spec)

    def put_flow(self, name: str, fields: Mapping[str, Any], *, merge: bool) -> Outcome:
        """Add or replace a flow or, to `merge`, change some fields of one that exists."""
        with self._writing:
            if fields.get("name") not in (None, name):
                raise InputError(f"name: must be {name}, as in the URL")
            base = find_flow(self.desired, name).stated() if merge else {}
            return self._set_flow(name, validate(FlowSpec, Document({**base, **fields, "name": name})))

    def remove_flow(self, name: str) -> Outcome:
        """Remove a flow. Its packets become best effort, or a wider flow's."""
        with self._writing:
            find_flow(self.desired, name)
            return self._set_flow(name, None)

    def set_policy(self, policy: PolicySpec | None) -> Outcome:
        """Override the configuration's policy, or with None return to it."""
        with self._writing:
            return self._commit(desire(self.desired.config, self.desired.stored.model_copy(update={"policy": policy})))

    def reload(self, config: Config) -> Outcome:
        """Replace the configuration. What was set through the API stays, and must still be valid."""
        with self._writing:
            for key in ("openflow", "http", "state"):
                if getattr(config, key) != getattr(self.desired.config, key):
                    raise config.document.error((key,), "changing this needs a restart")
            return self._commit(desire(config, self.desired.stored))

    def _enforce(self, desired: Desired) -> Status:
        """Wait only for the switches that are connected. A restarted process gets the intent even if this fails."""
        self.supervisor.submit(desired.intent)
        if status := self.supervisor.wait(_PATIENCE):
            return status
        raise RunError("the controller is stopping")

    def _hear(self, status: Status) -> None:
        before = self.supervisor.status
        self.on_pass(status)
        if before is None or before.away != status.away:
            _LOG.info(f"switches away: {', '.join(status.away)}" if status.away else "all switches are connected")
        for error in status.errors:
            if before is None or error not in before.errors:
                _LOG.warning(error)

    def _set_flow(self, name: str, spec: FlowSpec | None) -> Outcome:
        config, stored = self.desired.config, self.desired.stored
        if name in self.desired.configured:
            raise ConflictError(f"flow {name} comes from the configuration; change it there, and send SIGHUP")
        flows = {flow.name: flow for flow in stored.flows} | {name: spec}
        return self._commit(desire(config, stored.model_copy(update={"flows": list(filter(None, flows.values()))})))

    def _commit(self, proposed: Desired) -> Outcome:
        before, after, standing = self.desired, with_summary(proposed), self.supervisor.status
        if standing is None:
            raise RunError("the OpenFlow process is restarting; try again")
        try:
            status = self._enforce(after)
            if refusals := _refusals(before, after, standing, status):
                raise RefusedError("; ".join(refusals))
            try:
                self._store.save(after.stored)
            except InputError as error:
                raise StoreError(str(error)) from None
        except Exception:
            with suppress(FairmeterError):
                self._enforce(before)
            raise
        self.desired = after
        _LOG.info("revision %d: %s", after.stored.revision, _brief(before, after))
        return Outcome(before, after, status)


def find_flow(desired: Desired, name: str) -> FlowSpec:
    """A flow, which must exist."""
    if name not in desired.flows:
        raise MissingError(f"no flow is called {name}")
    return desired.flows[name]


def _refusals(before: Desired, after: Desired, standing: Status, status: Status) -> list[str]:
    """The errors that a change is to blame for. Older ones must not block the changes that would mend them."""
    written = {name for name, spec in after.flows.items() if before.flows.get(name) != spec}
    unchanged = {name for name in written if name in status.pending or name not in status.rates}
    if not status.away and (unchanged or status.policy != after.policy.name):
        return list(status.errors)
    return [error for error in status.errors if error not in standing.errors]


def _brief(before: Desired, after: Desired) -> str:
    """The first few changes that were asked for, without what follows from them."""
    old, new = (
        {title: {key: fields[key] for key in fields if key not in DERIVED} for title, fields in summary.items()}
        for summary in (before.stored.applied, after.stored.applied)
    )
    lines = list(changes(old, new)) or ["nothing changed"]
    return "; ".join(lines[:4]) + (f"; and {len(lines) - 4} more" if len(lines) > 4 else "")
