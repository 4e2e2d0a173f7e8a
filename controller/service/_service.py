"""Changes to the flows, the groups, the policy and the configuration, one at a time and each all or nothing.

A change is tried on paper, then on the switches, and stored last. So the store never holds what was refused,
and what a crash leaves on the switches unstored is taken off them at the next start.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, InputError, RunError
from fairmeter.controller._status import Status
from fairmeter.controller._supervisor import Supervisor
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._desired import Desired, brief, desire, summarise
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, NamedGroup, PolicySpec, validate
from fairmeter.controller.service._store import Store
from fairmeter.topos._input import Document

_LOG = logging.getLogger("fairmeter.service")
_PATIENCE = 60.0  # seconds for one update, and for the writes before it
RESTARTING = "the OpenFlow process is restarting"


class MissingError(InputError):
    """No flow or group has that name."""


class ConflictError(InputError):
    """The name is taken, or the flow or group is the configuration's."""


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
        self.store_error: str | None = None
        self.on_pass: Callable[[Status], None] = lambda _: None
        self._store = store
        self._turn = threading.Lock()
        supervisor.listener = self._hear
        with suppress(StoreError):  # a full disk is no reason to leave the switches alone
            self._save(desired)
        self._enforce(desired)

    @property
    def outage(self) -> str | None:
        """Why the switches are out of our reach, if they are."""
        if self.supervisor.running and not self.supervisor.answering:
            return "the OpenFlow process does not answer"
        if self.supervisor.busy > _PATIENCE:  # and meanwhile it sees neither links that fail nor drift
            return f"the OpenFlow process has been at one update for more than {_PATIENCE:g} s"
        return RESTARTING if self.supervisor.status is None else None

    def retry_store(self) -> None:
        """If the store could not be written, find out whether it can be now."""
        if self.store_error:
            with suppress(RunError), self._writing():
                self._save(self.desired)

    def add_flow(self, spec: FlowSpec) -> Outcome:
        """Add a flow under a name that is free."""
        with self._writing():
            if spec.name in self.desired.flows:
                raise ConflictError(f"a flow is already called {spec.name}")
            return self._set_flows({spec.name: spec})

    def put_flow(self, name: str, fields: Mapping[str, Any], *, merge: bool) -> Outcome:
        """Add or replace a flow or, to `merge`, change some fields of one that exists."""
        with self._writing():
            if fields.get("name") not in (None, name):
                raise InputError(f"name: must be {name}, as in the URL")
            base = find_flow(self.desired, name).stated() if merge else {}
            return self._set_flows({name: validate(FlowSpec, Document({**base, **fields, "name": name}))})

    def put_flows(self, specs: Sequence[FlowSpec], remove: Sequence[str] | None) -> Outcome:
        """Add or replace many flows at once, and `remove` some others or, with None, all the API's others."""
        written: dict[str, FlowSpec | None] = dict.fromkeys(remove or ())
        for number, spec in enumerate(specs):
            if spec.name in written:
                fault = "is given twice" if written[spec.name] else "is also to be removed"
                raise InputError(f"flows[{number}].name: {spec.name} {fault}")
            written[spec.name] = spec
        with self._writing():
            others = [flow.name for flow in self.desired.stored.flows] if remove is None else []
            return self._set_flows(dict.fromkeys(others) | written)

    def remove_flow(self, name: str) -> Outcome:
        """Remove a flow. Its packets become best effort, or a wider flow's."""
        with self._writing():
            find_flow(self.desired, name)
            return self._set_flows({name: None})

    def add_group(self, group: NamedGroup) -> Outcome:
        """List a group under a name that is not listed."""
        with self._writing():
            if group.name in self.desired.groups:
                raise ConflictError(f"a group is already called {group.name}")
            return self._set_group(group.name, GroupSpec(weight=group.weight, limit=group.limit))

    def put_group(self, name: str, fields: Mapping[str, Any], *, merge: bool) -> Outcome:
        """Add or replace a group or, to `merge`, change some fields of one that is listed or has flows."""
        with self._writing():
            if fields.get("name") not in (None, name):
                raise InputError(f"name: must be {name}, as in the URL")
            base = find_group(self.desired, name).stated() if merge else {}
            group = validate(NamedGroup, Document({**base, **fields, "name": name}))
            return self._set_group(name, GroupSpec(weight=group.weight, limit=group.limit))

    def remove_group(self, name: str) -> Outcome:
        """Take a group off the list. Its flows stay in it, with weight 1 and no limit."""
        with self._writing():
            find_group(self.desired, name)
            return self._set_group(name, None)

    def set_policy(self, policy: PolicySpec | None) -> Outcome:
        """Override the configuration's policy, or with None return to it."""
        with self._writing():
            return self._commit_stored(policy=policy)

    def reload(self, config: Config) -> Outcome:
        """Replace the configuration. What was set through the API stays, and must still be valid."""
        with self._writing():
            for key in ("openflow", "http", "state"):
                if getattr(config, key) != getattr(self.desired.config, key):
                    raise config.document.error((key,), "changing this needs a restart")
            if config.entry.forwarding != self.desired.config.entry.forwarding:
                raise config.document.error(("forwarding",), "changing this needs a restart")
            config.require_rights()
            return self._commit(with_summary(desire(config, self.desired.stored)))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if not self._turn.acquire(timeout=_PATIENCE):
            raise RunError(f"the writes before this one did not finish within {_PATIENCE:g} s; try again")
        try:
            yield
        finally:
            self._turn.release()

    def _save(self, desired: Desired) -> None:
        try:
            self._store.save(desired.stored)
        except InputError as error:
            if not self.store_error:
                _LOG.warning("%s; writes are refused until that changes", error)
            self.store_error = str(error)
            raise StoreError(str(error)) from None
        if self.store_error:
            _LOG.info("the store can be written again")
        self.store_error = None

    def _enforce(self, desired: Desired) -> Status:
        """Wait only for the switches that are connected. A restarted process gets the intent even if this fails."""
        self.supervisor.submit(desired.intent)
        if status := self.supervisor.wait(_PATIENCE):
            return status
        raise RunError("the controller is stopping")

    def _hear(self, status: Status) -> None:
        before = self.supervisor.status
        self.on_pass(status)
        if before is None or before.disconnected != status.disconnected:
            _LOG.info(
                f"switches away: {', '.join(status.disconnected)}"
                if status.disconnected
                else "all switches are connected"
            )
        for text in (*status.errors, *status.findings):
            if before is None or text not in (*before.errors, *before.findings):
                _LOG.warning("%s", text)

    def _set_flows(self, written: Mapping[str, FlowSpec | None]) -> Outcome:
        for name in sorted(self.desired.configured & written.keys()):
            raise ConflictError(f"flow {name} comes from the configuration; change it there, and send SIGHUP")
        flows = {flow.name: flow for flow in self.desired.stored.flows} | dict(written)
        return self._commit_stored(flows=[flow for flow in flows.values() if flow is not None])

    def _set_group(self, name: str, spec: GroupSpec | None) -> Outcome:
        config, stored = self.desired.config, self.desired.stored
        if name in config.entry.groups:
            raise ConflictError(f"group {name} comes from the configuration; change it there, and send SIGHUP")
        groups = {each: own for each, own in {**stored.groups, name: spec}.items() if own is not None}
        return self._commit_stored(groups=groups)

    def _commit_stored(self, **fields: object) -> Outcome:
        before = self.desired
        after = desire(before.config, before.stored.model_copy(update=fields))
        return self._commit(with_summary(after))

    def _commit(self, after: Desired) -> Outcome:
        before, standing = self.desired, self.supervisor.status
        if self.store_error:  # the switches need not try what is unlikely to be stored
            self._save(before)
        if (outage := self.outage) or standing is None:
            raise RunError(f"{outage or RESTARTING}; try again")
        try:
            status = self._enforce(after)
            if refusals := _refusals(before, after, standing, status):
                raise RefusedError("; ".join(refusals))
            self._save(after)
        except Exception:
            with suppress(FairmeterError):
                self._enforce(before)
            raise
        self.desired = after
        _LOG.info("revision %d: %s", after.stored.revision, brief(before.stored.applied, after.stored.applied))
        return Outcome(before, after, status)


def find_flow(desired: Desired, name: str) -> FlowSpec:
    """A flow, which must exist."""
    if name not in desired.flows:
        raise MissingError(f"no flow is called {name}")
    return desired.flows[name]


def find_group(desired: Desired, name: str) -> GroupSpec:
    """A group, which must be listed or have flows."""
    if name not in desired.groups and name not in desired.allocation.problem.used_groups:
        raise MissingError(f"no group is called {name}")
    return desired.groups.get(name, GroupSpec(weight=None, limit=None))


def _refusals(before: Desired, after: Desired, standing: Status, status: Status) -> list[str]:
    """The errors that a change is to blame for. Older ones must not block the changes that would mend them."""
    if not status.errors:
        return []
    written = {name for name, spec in after.flows.items() if before.flows.get(name) != spec}
    unchanged = {name for name in written if name in status.pending or name not in status.rates}
    if not status.disconnected and (unchanged or status.policy != after.policy.name):
        return list(status.errors)
    return [error for error in status.errors if error not in standing.errors]
