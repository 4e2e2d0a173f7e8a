"""Runs all code of the standalone controller's policies in a process of its own, each call with a deadline.

Only arrays and text come back. An allocation's evidence and state are objects of the policy's, so they stay in that
process under a *ticket*. If it is killed they are lost: a live policy then begins again with its opening round, and
any other is asked again when a reason is wanted.
"""

from __future__ import annotations

import json
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation, Evidence
from fairmeter._errors import AllocationError, FairmeterError, Subject, blaming
from fairmeter._model import Link, Network
from fairmeter._policy import Observation, allocator_class, make_allocator
from fairmeter._problem import Routing
from fairmeter._scenario import Scenario, admit
from fairmeter._solve import allocate
from fairmeter.controller._intent import PackedAnswer, Question
from fairmeter.controller._planner import Answer, ask_policy
from fairmeter.system.garbage import collect_periodically
from fairmeter.system.worker import DeadlineError, EndedError, Worker, serve_calls

_T = TypeVar("_T")
_KEPT_ALLOCATIONS = 3
_REASON_LOST = "The reason is not known: the policy could not give these rates again."


class _Reasons(NamedTuple):
    """An allocation's details, and the reasons for some flows' rates, by their numbers."""

    details: dict[str, Any]
    by_flow: dict[int, str]


class PolicyProcess:
    """Calls policies in this process's one worker, which it starts if need be. A call may take `timeout` seconds.

    Args:
        threads: the module whose locks and threads to use, where eventlet has patched `threading`.
        dry_run: an answer that is known already.
    """

    def __init__(self, timeout: float, threads: ModuleType = threading, dry_run: PackedAnswer | None = None) -> None:
        self._dry_run = dry_run
        self._timeout = timeout
        self._threads = threads
        self._worker = _worker(threads)

    def check_options(self, policy: str, options: Mapping[str, Any]) -> None:
        """Load a policy, and raise what `make_allocator` does."""
        self._call(policy, _check_options, policy, options)

    def admit(self, scenario: Scenario, headroom: float) -> None:
        """Refuse minimums that do not fit, and fields that the policy cannot honour."""
        self._call(scenario.policy, admit, scenario, headroom)

    def ask(self, question: Question, last_round: Allocation | None, observed: Observation | None) -> Answer:
        """Do what `ask_policy` does."""
        known = self._dry_run
        if known and not known.iterates and known.question.has_same_answer(question):
            _preload(question.scenario.policy, self._timeout, self._threads)
            return self.unpack(known._replace(question=question))
        return self.unpack(self.ask_packed(question, last_round, observed))

    def ask_packed(
        self, question: Question, last_round: Allocation | None = None, observed: Observation | None = None
    ) -> PackedAnswer:
        """Like `ask`, but return an answer that may be sent to another process."""
        evidence = last_round.evidence if last_round else None
        ticket = evidence.packed.ticket if isinstance(evidence, _RemoteEvidence) else None
        packed = self._call(question.scenario.policy, _answer, question, ticket, observed)
        return packed._replace(question=question)

    def unpack(self, packed: PackedAnswer) -> Answer:
        """Make an answer whose allocation asks the worker for its details and reasons."""
        problem = replace(packed.question.scenario.problem(), network=packed.network, cuts=packed.cuts)
        allocation = Allocation(
            Routing(problem, packed.owners, packed.offsets, packed.arcs, packed.spread),
            packed.path_rates,
            _RemoteEvidence(self, packed),
            warnings=packed.warnings,
            metered=packed.metered,
            policy=packed.question.scenario.policy,
        )
        return Answer(allocation, packed.iterates)

    def read_reasons(self, packed: PackedAnswer, flow: int | None) -> _Reasons | None:
        """Return the reason for one flow's rate, or with None those of all flows and the details, if they are known."""
        policy = packed.question.scenario.policy
        reasons = self._call(policy, _reasons, packed.ticket, flow)
        if reasons is None and not packed.iterates:
            self._call(policy, _restore, packed)
            reasons = self._call(policy, _reasons, packed.ticket, flow)
        return reasons

    def _call(self, policy: str, function: Callable[..., _T], *args: object) -> _T:
        """Make a call that runs a policy's code. Loading the policy, as a new process must, has its own deadline."""
        try:
            self._worker.call(self._timeout, _load, policy)
            return self._worker.call(self._timeout, function, *args)
        except DeadlineError:
            cause = f"it did not finish within {self._timeout:g} s (policy_timeout)"
        except EndedError:
            cause = "it ended the process that it ran in"
        raise AllocationError(cause, subject=Subject("policy", policy))


@cache
def _worker(threads: ModuleType) -> Worker:
    return Worker(__name__, threads)


@cache
def _preload(policy: str, timeout: float, threads: ModuleType) -> None:
    """Have the worker load a policy in the background, so that a link's failure need not wait for that."""

    def load() -> None:
        with suppress(FairmeterError):  # asking the policy will tell
            _worker(threads).call(timeout, _load, policy)

    threads.Thread(target=load, name="fairmeter-preload", daemon=True).start()


class _RemoteEvidence(Evidence):
    """Stands for evidence that is in the worker. The details bring all reasons along, which saves a call for each.

    A call that failed is not made again, or a page that polls could keep the worker from allocating.
    """

    def __init__(self, process: PolicyProcess, packed: PackedAnswer) -> None:
        self.packed = packed
        self._process = process
        self._reasons: dict[int, str] = {}
        self._failure: str | None = None
        self._is_lost = False

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return self._read(None)

    def explain(self, allocation: Allocation, flow: int) -> str:
        if flow not in self._reasons:
            self._read(flow)
        return self._reasons.get(flow, _REASON_LOST)

    def _read(self, flow: int | None) -> dict[str, Any]:
        """Fetch reasons as `read_reasons` does, and return the details."""
        if self._failure:
            raise AllocationError(self._failure)
        if self._is_lost:
            return {}
        try:
            found = self._process.read_reasons(self.packed, flow)
        except AllocationError as error:
            self._failure = str(error)
            raise
        self._is_lost = found is None
        if found is None:
            return {}
        self._reasons.update(found.by_flow)
        return found.details


# What runs in the worker.

_allocations: OrderedDict[str, Allocation] = OrderedDict()  # by ticket; the one that was used last is at the end


def main() -> None:
    """Run the worker."""
    allocate(Network((Link("a", "b", 1),)), [("a", "b")])  # so that no deadline includes the imports that all need
    collect_periodically()
    serve_calls()


def _load(policy: str) -> None:
    allocator_class(policy)


def _check_options(policy: str, options: Mapping[str, Any]) -> None:
    make_allocator(policy, options)


def _answer(question: Question, last_ticket: str | None, observed: Observation | None) -> PackedAnswer:
    """Ask the policy. The answer's question has no flows, since the caller has them."""
    allocation, iterates = ask_policy(question, _find(last_ticket), observed)
    ticket = uuid4().hex
    _keep(ticket, allocation)
    routing = allocation.routing
    return PackedAnswer(
        question=question._replace(scenario=replace(question.scenario, flows=())),
        ticket=ticket,
        network=allocation.problem.network,
        cuts=dict(allocation.problem.cuts),
        owners=routing.owners,
        offsets=routing.offsets,
        arcs=routing.arcs,
        spread=routing.spread,
        path_rates=allocation.path_rates,
        warnings=tuple(map(str, allocation.warnings)),
        metered=bool(allocation.metered),
        iterates=iterates,
    )


def _restore(packed: PackedAnswer) -> None:
    """Ask a question again, and keep the allocation under its old ticket if it is the same."""
    allocation = ask_policy(packed.question, None, None).allocation
    routing = allocation.routing
    same_paths = np.array_equal(routing.owners, packed.owners) and np.array_equal(routing.arcs, packed.arcs)
    if same_paths and np.allclose(allocation.path_rates, packed.path_rates, rtol=TOLERANCE, atol=0):
        _keep(packed.ticket, allocation)


def _reasons(ticket: str, flow: int | None) -> _Reasons | None:
    allocation = _find(ticket)
    if allocation is None:
        return None
    explain = allocation.evidence.explain
    if flow is not None:
        with blaming(allocation.policy):
            return _Reasons({}, {flow: str(explain(allocation, flow))})
    routed = np.union1d(allocation.routing.owners, allocation.problem.routing.owners).tolist()
    details = json.loads(json.dumps(allocation.details))  # with none of the policy's own types
    with blaming(allocation.policy):
        return _Reasons(details, {number: str(explain(allocation, number)) for number in routed})


def _keep(ticket: str, allocation: Allocation) -> None:
    _allocations[ticket] = allocation
    if len(_allocations) > _KEPT_ALLOCATIONS:
        _allocations.popitem(last=False)


def _find(ticket: str | None) -> Allocation | None:
    if ticket is None or ticket not in _allocations:
        return None
    _allocations.move_to_end(ticket)
    return _allocations[ticket]
