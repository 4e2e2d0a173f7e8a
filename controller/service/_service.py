"""Applies changes to the flows, the groups, the policy and the configuration, one at a time and atomically.

A change is tried in a dry run, then on the switches, and is stored last. So the store never holds what was refused,
and whatever a crash leaves on the switches unstored is removed at the next start.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, InputError, RunError
from fairmeter.controller._status import Status
from fairmeter.controller._supervisor import Supervisor
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._desired import (
    DesiredState,
    allocate_desired_state,
    build_desired_state,
    describe_request,
)
from fairmeter.controller.service._log import StatusLog
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, NamedGroup, PolicySpec, validate
from fairmeter.controller.service._store import Store
from fairmeter.topos._input._documents import Document

_LOG = logging.getLogger("fairmeter.service")
WRITE_TIMEOUT = 60.0  # seconds for one update of the switches, and again for the writes queued before it
RESTARTING = "the OpenFlow process is restarting"


class NotFoundError(InputError):
    """No flow or group has that name."""


class ConflictError(InputError):
    """The name is taken, or the flow or group is the configuration's."""


class RefusedError(RunError):
    """A switch, or the policy on the network as it is now, refused a change."""


class StoreError(RunError):
    """The state could not be written."""


class Commit(NamedTuple):
    """A change that was stored: the desired state before and after it, and the engine's status once it was applied."""

    before: DesiredState
    after: DesiredState
    status: Status


class Service:
    """Carries out what the API and SIGHUP ask for. Any thread may call it.

    `desired` is always the state that is stored. `on_reconcile` gets the engine's status after each reconcile.
    """

    def __init__(self, desired: DesiredState, store: Store, supervisor: Supervisor) -> None:
        self.desired = desired.with_revision()
        self.supervisor = supervisor
        self.reload_error: str | None = None
        self.store_error: str | None = None
        self.on_reconcile: Callable[[Status], None] = lambda _: None
        self._store = store
        self._write_lock = threading.Lock()
        self._store_lock = threading.RLock()  # held while the store and `desired` may differ
        self._has_saved = False
        self._lost_flows = 0  # that were on the switches when a new store was begun
        self._submitted = self.desired
        self._status_log = StatusLog()
        supervisor.on_status = self._on_status
        with suppress(StoreError):  # a full disk is no reason to leave the switches alone
            self._save()
        self._submit(self.desired)
        self._wait()

    @property
    def outage(self) -> str | None:
        """Why the switches cannot be reached through the OpenFlow process, or None if they can."""
        if self.supervisor.running and not self.supervisor.answering:
            return "the OpenFlow process does not answer"
        if self.supervisor.busy > WRITE_TIMEOUT:  # meanwhile it sees neither links that fail nor drift
            return f"the OpenFlow process has been at one update for more than {WRITE_TIMEOUT:g} s"
        return RESTARTING if self.supervisor.status is None else None

    @property
    def warnings(self) -> list[str]:
        """What suggests that an earlier store was mislaid."""
        if not self._lost_flows:
            return []
        return [
            f"the store in {self._store.folder} is new, and the switches had {self._lost_flows} of an earlier "
            "controller's flows, which were removed; if that one's store is elsewhere, set `state` to it and restart"
        ]

    @property
    def token(self) -> bytes | None:
        """The token that writes need, or None if they need none."""
        config = self.desired.config
        return self._store.token if config.needs_own_token else config.token

    def maintain_store(self) -> None:
        """Write the store again if the last attempt failed, or its files have gone. It does not wait for a write."""
        with self._store_lock, suppress(StoreError):
            if self.store_error or self._store.missing_files():
                self._save()

    def add_flow(self, spec: FlowSpec) -> Commit:
        """Add a flow under a name that is free."""
        with self._exclusive():
            if spec.name in self.desired.flows:
                raise ConflictError(f"a flow is already called {spec.name}")
            return self._write_flows({spec.name: spec})

    def put_flow(self, name: str, fields: Mapping[str, Any], *, merge: bool) -> Commit:
        """Add or replace a flow. With `merge`, change only the given `fields` of a flow that exists."""
        _check_name_matches(name, fields)
        with self._exclusive():
            current = find_flow(self.desired, name).given_fields() if merge else {}
            spec = validate(FlowSpec, Document({**current, **fields, "name": name}))
            return self._write_flows({name: spec})

    def put_flows(self, specs: Sequence[FlowSpec], remove: Sequence[str]) -> Commit:
        """Add or replace many flows, and `remove` others by name, in one write."""
        changes = _batch_changes(specs, remove)
        with self._exclusive():
            return self._write_flows(changes)

    def replace_flows(self, specs: Sequence[FlowSpec]) -> Commit:
        """Make these the API's only flows."""
        changes = _batch_changes(specs, remove=())
        with self._exclusive():
            removals = dict.fromkeys(flow.name for flow in self.desired.stored.flows)
            return self._write_flows(removals | changes)

    def remove_flow(self, name: str) -> Commit:
        """Remove a flow. Its packets become best effort, or a wider flow's."""
        with self._exclusive():
            find_flow(self.desired, name)
            return self._write_flows({name: None})

    def add_group(self, group: NamedGroup) -> Commit:
        """List a group under a name that is not listed."""
        with self._exclusive():
            if group.name in self.desired.groups:
                raise ConflictError(f"a group is already called {group.name}")
            return self._write_group(group.name, group.without_name())

    def put_group(self, name: str, fields: Mapping[str, Any], *, merge: bool) -> Commit:
        """Add or replace a group. With `merge`, change only the given `fields` of one that is listed or has flows."""
        _check_name_matches(name, fields)
        with self._exclusive():
            current = find_group(self.desired, name).given_fields() if merge else {}
            group = validate(NamedGroup, Document({**current, **fields, "name": name}))
            return self._write_group(name, group.without_name())

    def remove_group(self, name: str) -> Commit:
        """Take a group off the list. Its flows stay in it, with weight 1 and no limit."""
        with self._exclusive():
            find_group(self.desired, name)
            return self._write_group(name, None)

    def set_policy(self, policy: PolicySpec | None) -> Commit:
        """Override the configuration's policy, or with None return to it."""
        with self._exclusive():
            return self._write(policy=policy)

    def reload(self, config: Config) -> Commit:
        """Replace the configuration. What was set through the API stays, and must still be valid."""
        with self._exclusive():
            running = _startup_settings(self.desired.config)
            for key, value in _startup_settings(config).items():
                if value != running[key]:
                    raise config.document.error((key,), "changing this needs a restart")
            config.require_privileges()
            return self._commit(build_desired_state(config, self.desired.stored))

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Hold the lock that lets one write run at a time."""
        if not self._write_lock.acquire(timeout=WRITE_TIMEOUT):
            raise RunError(f"the writes before this one did not finish within {WRITE_TIMEOUT:g} s; try again")
        try:
            yield
        finally:
            self._write_lock.release()

    def _write_flows(self, changes: Mapping[str, FlowSpec | None]) -> Commit:
        """Set the API's flows of some names. None removes one."""
        if configured := self.desired.configured_flows & changes.keys():
            name = min(configured)
            raise ConflictError(f"flow {name} comes from the configuration; change it there, and send SIGHUP")
        flows = {flow.name: flow for flow in self.desired.stored.flows} | dict(changes)
        return self._write(flows=[flow for flow in flows.values() if flow is not None])

    def _write_group(self, name: str, spec: GroupSpec | None) -> Commit:
        """Set one of the API's groups. None removes it."""
        if name in self.desired.config.file.groups:
            raise ConflictError(f"group {name} comes from the configuration; change it there, and send SIGHUP")
        groups = dict(self.desired.stored.groups)
        if spec is None:
            groups.pop(name, None)
        else:
            groups[name] = spec
        return self._write(groups=groups)

    def _write(self, **fields: object) -> Commit:
        """Replace some fields of the stored state."""
        stored = self.desired.stored.model_copy(update=fields)
        return self._commit(allocate_desired_state(self.desired.config, stored))

    def _commit(self, candidate: DesiredState) -> Commit:
        """Enforce a state and then store it. If either fails, roll the switches back."""
        before = self.desired
        if self.store_error:
            # Retry the failed save now, so that a full disk refuses this write before any switch changes.
            self._save()
        old_status = self.supervisor.status
        outage = self.outage
        if outage or old_status is None:
            raise RunError(f"{outage or RESTARTING}; try again")
        try:
            self._submit(candidate)
            after = candidate.with_revision()  # which compiles while the engine does, and refuses what that does
            commit = Commit(before, after, self._wait())
            if errors := _errors_caused_by(commit, old_status):
                raise RefusedError("; ".join(errors))
            self._save(after)
        except Exception:
            with suppress(FairmeterError):
                self._submit(before)
                self._wait()
            raise
        _LOG.info(
            "revision %d: %s", after.stored.revision, describe_request(before.stored.applied, after.stored.applied)
        )
        return commit

    def _submit(self, desired: DesiredState) -> None:
        """Submit a state's intent. Even if this fails, a restarted OpenFlow process gets it."""
        self._submitted = desired
        self.supervisor.submit(desired.intent)

    def _wait(self) -> Status:
        """Wait until the switches that are connected have the last intent."""
        status = self.supervisor.wait(WRITE_TIMEOUT)
        if status is None:
            raise RunError("the controller is stopping")
        return status

    def _save(self, new: DesiredState | None = None) -> None:
        """Store a `new` state and make it the desired one, or without one store the desired state again."""
        with self._store_lock:
            desired = new or self.desired
            missing = self._store.missing_files() if self._has_saved else []
            if desired.config.needs_own_token:
                self._store.keep_token()
            try:
                self._store.save(desired.stored)
            except FairmeterError as error:
                if not self.store_error:
                    _LOG.warning("%s; writes are refused until that changes", error)
                self.store_error = str(error)
                raise StoreError(error) from None
            if missing:
                _LOG.warning(
                    "restored %s in %s, which had gone or been changed", ", ".join(missing), self._store.folder
                )
            if self.store_error:
                _LOG.info("the store can be written again")
            self.desired = desired
            self.store_error = None
            self._has_saved = True

    def _on_status(self, status: Status) -> None:
        """Log what is new in a status."""
        self.on_reconcile(status)
        self._status_log.log_findings(status)
        if status.version == self.supervisor.version:  # an older one may number the links of another configuration
            self._status_log.log_links(status, self._submitted.config.fabric)
        if self._store.is_new and status.unknown_flows > self._lost_flows and not self.supervisor.restarts:
            self._lost_flows = status.unknown_flows
            _LOG.warning("%s", *self.warnings)


def find_flow(desired: DesiredState, name: str) -> FlowSpec:
    """Return a flow, or raise `NotFoundError`."""
    if name not in desired.flows:
        raise NotFoundError(f"no flow is called {name}")
    return desired.flows[name]


def find_group(desired: DesiredState, name: str) -> GroupSpec:
    """Return a group that is listed or has flows, or raise `NotFoundError`."""
    if name not in desired.groups and name not in desired.allocation.problem.used_groups:
        raise NotFoundError(f"no group is called {name}")
    return desired.groups.get(name, GroupSpec())


def _check_name_matches(name: str, fields: Mapping[str, Any]) -> None:
    if fields.get("name") not in (None, name):
        raise InputError(f"must be {name}, as in the URL", place=("name",))


def _batch_changes(specs: Sequence[FlowSpec], remove: Sequence[str]) -> dict[str, FlowSpec | None]:
    """Return the new spec for each name in a batch, or None to remove it. No name may have two."""
    changes: dict[str, FlowSpec | None] = dict.fromkeys(remove)
    for index, spec in enumerate(specs):
        if spec.name in changes:
            fault = "is given twice" if changes[spec.name] else "is also to be removed"
            raise InputError(f"{spec.name} {fault}", place=("flows", index, "name"))
        changes[spec.name] = spec
    return changes


def _startup_settings(config: Config) -> dict[str, object]:
    """Return the settings that a reload cannot change, by their keys."""
    return {
        "openflow": config.openflow,
        "http": config.http,
        "state": config.state,
        "forwarding": config.file.forwarding,
    }


def _errors_caused_by(commit: Commit, old_status: Status) -> list[str]:
    """Return the engine's errors that a change is to blame for. Older ones must not block a change that fixes them."""
    before, after, status = commit
    if not status.errors:
        return []
    written = [name for name, spec in after.flows.items() if before.flows.get(name) != spec]
    flows_applied = all(name in status.rates and name not in status.pending for name in written)
    applied = flows_applied and status.policy == after.policy.name
    if not applied and not status.disconnected:
        return list(status.errors)
    return [error for error in status.errors if error not in old_status.errors]
