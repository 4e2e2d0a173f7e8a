"""The interface of policies, and finding one: by its entry point, or in a local file named `FILE.py[:Class]`."""

from __future__ import annotations

import inspect
import os
import re
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from importlib.machinery import SourceFileLoader
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from fairmeter._allocation import Allocation
from fairmeter._arrays import Floats
from fairmeter._errors import InputError, Subject, abbreviate
from fairmeter._problem import Problem

_POLICY_FILE = re.compile(r"(.+\.py)(?::(\w+))?")


class Allocator(BaseModel, ABC):
    """A policy. Its fields are its options, and the first line of its docstring is its summary.

    Declare each option as a pydantic field with a default, its bounds and a description. An allocator
    is immutable and does no I/O.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    honours: ClassVar[frozenset[str]] = frozenset()
    """The flow fields, of `minimum`, `priority` and `group`, that its code obeys. Flows with another are refused.

    Add `ecmp` if it handles fractions in `problem.routing.incidence`, and not only ones.
    """

    shares_leftovers: ClassVar[bool] = True
    """Whether it may be called once for each priority, on the default paths, with what higher priorities leave."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "honours" not in vars(cls) and {"allocate", "step"} & set(vars(cls)):
            cls.honours = frozenset()  # what the parent honours says nothing about this code

    @abstractmethod
    def allocate(self, problem: Problem) -> Allocation:
        """Share the network among the flows. A flow with no route gets no path."""

    def chooses_paths(self) -> bool:
        """Return whether it picks among all paths. A comparison then ignores the scenario's `routing` for it.

        It is refused ECMP, priorities that it does not honour itself, and minimums without `minimums_fitted_by`.
        """
        return False

    def minimums_fitted_by(self) -> Allocator | None:
        """Return a max-min fair policy that has the same choice of paths as this one, or None for the default paths.

        That policy decides whether the minimums fit, and how they are cut after a failure.
        """
        return None


@dataclass(frozen=True, eq=False)
class Observation:
    """What the switches counted over the last control interval, in Mbit/s.

    `offered` is what reached each flow's meters and `passed` what they let through, by flow name; a flow
    that has only just joined is in neither. `loads` is what each arc carried, whoever sent it. `backlog` is the
    bytes that waited in each flow's own queues at the end of the interval; a flow with no queue is not in it.
    """

    offered: Mapping[str, float]
    passed: Mapping[str, float]
    loads: Floats
    backlog: Mapping[str, int] = field(default_factory=dict)


class IterativeAllocator(Allocator):
    """A policy that can also advance one round at a time, against a live network."""

    discovers_demands: ClassVar[bool] = False
    """Whether rounds learn demands from observations. If so, a live controller is not told them."""

    @abstractmethod
    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round from `previous`, or the opening round if there is none. The rates must be feasible.

        Flows, demands and capacities may differ from `previous.problem`; flows are matched by name and arcs
        by number. Without an observation, every flow is taken to have sent what it wanted and was allowed.
        """


def is_policy_file(policy: str) -> bool:
    """Return whether a policy is named by a file. Loading such a policy runs the file."""
    return bool(_POLICY_FILE.fullmatch(policy))


def resolve_policy_path(folder: Path, policy: str) -> str:
    """Resolve the path of a policy file against `folder`. An installed policy's name is returned as it is."""
    return str(folder / os.path.expanduser(policy)) if is_policy_file(policy) else policy


class Options(dict[str, Mapping[str, Any]]):
    """Each policy's options, by its name. `get` finds those of a policy file however its path is spelt."""

    def get(self, policy: str, default: Any = None, /) -> Any:
        if policy not in self and is_policy_file(policy):
            for other in filter(is_policy_file, reversed(self)):
                if _path_of(other) == _path_of(policy) and class_in_file(other) is class_in_file(policy):
                    return self[other]
        return super().get(policy, default)


def _path_of(policy: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(_POLICY_FILE.findall(policy)[0][0])))


def class_in_file(policy: str) -> type[Allocator]:
    """Load `FILE.py` or `FILE.py:Class`, and return the named allocator or the only one."""
    file, class_name = _POLICY_FILE.findall(policy)[0]
    subject = Subject("policy", file)
    if not os.path.isfile(os.path.expanduser(file)):
        raise InputError("no such file", subject=subject)
    module = _load_module(_path_of(policy))
    defined = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Allocator) and value.__module__ == module.__name__
    }
    if not defined:
        raise InputError("it must define a subclass of fairmeter.Allocator", subject=subject)
    concrete = [name for name, allocator in defined.items() if not inspect.isabstract(allocator)]
    if class_name in defined:
        chosen = defined[class_name]
    elif not concrete:
        chosen = next(iter(defined.values()))
    elif len(concrete) == 1 and not class_name:
        chosen = defined[concrete[0]]
    else:
        cause = f"name one of the file's allocators, as {file}:CLASS: {', '.join(concrete)}"
        raise InputError(cause, subject=Subject("policy", policy))
    if inspect.isabstract(chosen):
        missing = " and ".join(sorted(chosen.__abstractmethods__))
        raise InputError(f"{chosen.__name__} must define {missing}", subject=subject)
    return chosen


@cache
def _load_module(path: Path) -> ModuleType:
    module = ModuleType(f"_fairmeter_policy_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where pydantic and dataclasses look up annotations
    try:
        loader = SourceFileLoader(module.__name__, str(path))
        exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))  # leaves no __pycache__ behind
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        location = f"{path}:{line}" if line else str(path)
        raise InputError(f"{type(error).__name__}: {error}", subject=Subject("policy", location)) from error
    return module


@cache
def policy_entry_points() -> dict[str, EntryPoint]:
    """Return the entry point of each installed policy."""
    return {entry.name: entry for entry in entry_points(group="fairmeter.allocators")}


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of an error message about an unknown `word`: the nearest known one, or a short list of them."""
    names = list(known)
    if not names:
        return "there are none"
    close = get_close_matches(word, names, n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"choose from {abbreviate(names, 12)}"


def policies() -> list[str]:
    """Return the names of the installed policies."""
    return sorted(policy_entry_points())


def allocator_class(policy: str) -> type[Allocator]:
    """Return the class that implements a policy, installed or in a local file."""
    if is_policy_file(policy):
        return class_in_file(policy)
    if policy not in policy_entry_points():
        raise InputError(f"unknown policy {policy!r}; {suggest(policy, policies())}")
    entry = policy_entry_points()[policy]
    try:
        found = entry.load()
    except Exception as error:
        raise InputError(f"cannot load {entry.value}: {error}", subject=Subject("policy", policy)) from error
    if not (isinstance(found, type) and issubclass(found, Allocator)):
        raise InputError(f"{entry.value} is not a subclass of fairmeter.Allocator", subject=Subject("policy", policy))
    return found


def make_allocator(policy: str, options: Mapping[str, Any] | None = None) -> Allocator:
    """Create a policy's allocator. An error about an option has the place `("options", policy, option)`."""
    found = allocator_class(policy)
    try:
        return found.model_validate(dict(options or {}))
    except ValidationError as error:
        first = error.errors()[0]
        place = ("options", policy, *first["loc"])
        if first["type"] == "extra_forbidden":
            cause = f"unknown option; {suggest(str(first['loc'][-1]), found.model_fields)}"
        elif first["type"] == "missing":
            cause = "it has no default, so it must be given"
        elif first["type"] == "value_error":
            cause = str(first["ctx"]["error"])
        else:
            cause = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r}"
        raise InputError(cause, place=place) from None
    except Exception as error:  # from a third party's validator, or a type that pydantic cannot resolve
        raise InputError(f"{type(error).__name__}: {error}", place=("options", policy)) from error


def named_allocator(policy: str | Allocator, options: Mapping[str, Any]) -> tuple[str, Allocator]:
    """Return the name and the allocator of a policy that is given as either."""
    if isinstance(policy, str):
        return policy, make_allocator(policy, options)
    if not isinstance(policy, Allocator):
        raise InputError(f"policy: expected a name, 'FILE.py' or an instance of fairmeter.Allocator, not {policy!r}")
    if options:
        raise InputError(f"give the option {next(iter(options))} to {type(policy).__name__}(...) itself")
    return type(policy).__name__, policy
