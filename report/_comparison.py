"""A folder of results, and the command that would repeat them.

The folder holds either one run, or a folder for each policy and an index that also records failures.
"""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel, ValidationError

from fairmeter._errors import InputError
from fairmeter._files import write_file
from fairmeter._result import RESULT_FILE, Enforce, Result
from fairmeter._summary import Summary, summarize

INDEX_FILE = "comparison.json"
_SETTINGS_WITHOUT_OPTION = {"forwarding"}  # `run` and `compare` have only one kind


class _Index(BaseModel):
    """The contents of `comparison.json`: each label, with why it has no result or else None."""

    format: Literal[1] = 1
    policies: dict[str, str | None]


@dataclass(frozen=True)
class PolicyRun:
    """One policy's result, under the `label` that the report shows, such as `maxmin` or `maxmin+lend`."""

    label: str
    result: Result

    @cached_property
    def summary(self) -> Summary:
        """The figures that sum it up."""
        return summarize(self.result)

    @property
    def status(self) -> str:
        """`valid`, `NOT VALID`, `INTERRUPTED`, both of those, or `not measured`."""
        if not self.result.valid:
            return "INTERRUPTED, NOT VALID" if self.result.partial else "NOT VALID"
        if self.result.partial:
            return "INTERRUPTED"
        return "valid" if self.result.traffic else "not measured"

    @property
    def sound(self) -> bool:
        """Whether its figures may be used: it is valid, and ran to its end."""
        return self.result.valid and not self.result.partial

    @property
    def uses_ecmp(self) -> bool:
        """Whether ECMP split its flows. A policy that chooses its own paths has no routing in its scenario."""
        return self.routing.startswith("ecmp")

    @property
    def routing(self) -> str:
        """Its scenario's routing."""
        return str(self.result.scenario.get("routing", "shortest"))


@dataclass(frozen=True)
class Comparison:
    """The `runs` in a folder, the reason for each of the `failures` by label, and `warnings` about the whole."""

    folder: Path
    runs: tuple[PolicyRun, ...]
    failures: Mapping[str, str]
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, folder: Path) -> Comparison:
        """Read a folder, or one result's file. Among several results, one that cannot be read becomes a failure."""
        if os.path.isfile(folder):
            result = Result.load(folder)
            return cls(folder.parent, (PolicyRun(result.policy, result),), {})
        if not os.path.isdir(folder):
            raise InputError("no such folder", file=str(folder))
        if not os.access(folder, os.R_OK | os.X_OK):
            raise InputError(f"cannot read {folder}: Permission denied")

        subfolders = sorted(path.parent.name for path in folder.glob(f"*/{RESULT_FILE}"))
        if (folder / INDEX_FILE).exists():
            return cls._load_listed(folder, _read_index(folder / INDEX_FILE), subfolders)
        if (folder / RESULT_FILE).is_file():
            return cls.load(folder / RESULT_FILE)
        if not subfolders:
            cause = f"no {RESULT_FILE} here or one folder down; give what run or compare wrote"
            raise InputError(cause, file=str(folder))
        return cls._load_listed(folder, dict.fromkeys(subfolders), subfolders)

    @classmethod
    def _load_listed(cls, folder: Path, index: Mapping[str, str | None], subfolders: Sequence[str]) -> Comparison:
        if not index:
            raise InputError("it lists no policy", file=str(folder / INDEX_FILE))
        runs = []
        failures = {}
        for label, recorded_failure in index.items():
            try:
                runs.append(PolicyRun(label, Result.load(folder / folder_name(label, subfolders) / RESULT_FILE)))
            except InputError as error:
                failures[label] = recorded_failure or str(error)
        if not runs and not any(index.values()):  # nothing can be reported, not even a policy's failure
            raise InputError(next(iter(failures.values())))

        listed = {folder_name(label, subfolders) for label in index}
        unlisted = [name for name in subfolders if name not in listed]
        warnings = _find_mismatches(runs)
        warnings += [f"{name}/ is left out, since {INDEX_FILE} does not list it" for name in unlisted]
        return cls(folder, tuple(runs), failures, tuple(warnings))

    @property
    def sound(self) -> bool:
        """Whether every policy has a result that may be used."""
        return not self.failures and all(run.sound for run in self.runs)


def split_label(label: str) -> tuple[str, str | None]:
    """Split a label such as `maxmin+meter` into the policy and its mode of `enforce`, or None if it names none."""
    policy, plus, enforce = label.rpartition("+")
    if plus and enforce in get_args(Enforce):
        return policy, enforce
    return label, None


def folder_name(label: str, existing: Collection[str] = ()) -> str:
    """Return the name of a label's folder, which never leads out of the comparison's. An `existing` name is kept."""
    return label if label in existing else re.sub(r"[^\w.-]|^\.", "_", label)


def write_index(folder: Path, failures: Mapping[str, str | None]) -> None:
    """Record the labels in order, each with why it has no result, or None if it has one."""
    write_file(folder / INDEX_FILE, _Index(policies=dict(failures)).model_dump_json(indent=2) + "\n")


def _read_index(path: Path) -> dict[str, str | None]:
    try:
        return _Index.model_validate_json(path.read_bytes()).policies
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["loc"] == ("format",):
            raise InputError("its format is that of a newer fairmeter; upgrade to read it", file=str(path)) from None
        raise InputError(f"not an index of policies: {fault['msg']}", file=str(path)) from None


def _find_mismatches(runs: Sequence[PolicyRun]) -> list[str]:
    """Return a warning for each run whose conditions differ from the first run's."""
    warnings = []
    for run in runs[1:]:
        expected = _conditions(runs[0].result)
        differences = [name for name, value in _conditions(run.result).items() if value != expected.get(name, value)]
        if differences:
            warnings.append(
                f"{run.label} is not comparable with {runs[0].label}: they differ in {', '.join(differences)}"
            )
    return warnings


def _conditions(result: Result) -> dict[str, object]:
    """Return what must be alike in runs that are compared. A result without traffic has no senders to compare."""
    senders = {"overdrive": result.settings.get("overdrive"), "source": result.environment.get("source")}
    return {
        "topology": result.scenario.get("topology"),
        "flows": result.scenario.get("flows"),
        "events": result.scenario.get("events"),
        "series": result.scenario.get("series"),
        "scale": result.scale,
        "headroom": result.headroom,
        "clock": result.environment.get("clock", "real"),
        "having traffic": result.traffic,
        "duration": result.settings.get("duration"),
        **(senders if result.traffic else {}),
    }


def repeat_command(comparison: Comparison) -> str | None:
    """Return the shell command that repeats a comparison or a run, or None if no one command gives these results."""
    runs = comparison.runs
    if not runs:
        return None
    settings = _shared_settings(runs)
    # A plain label may be any folder's name, so the result's own policy stands in for it.
    results = {run.label if _enforce_of(run) else run.result.policy: run.result for run in runs}
    if settings is None or len(results) < len(runs):
        return None

    first = runs[0].result
    labels = [*results, *comparison.failures]
    is_single_run = len(labels) == 1 and first.traffic and not _enforce_of(runs[0])
    words = ["fairmeter", "run" if is_single_run else "compare", first.name]
    for label in labels:
        words += ["--policy", label]
        policy, _ = split_label(label)
        prefix = "" if is_single_run else f"{policy}."
        options = results.get(label, first).scenario.get("options", {})
        for key, value in options.get(policy, {}).items():
            words += ["-o", f"{prefix}{key}={json.dumps(value)}"]
    routing = max(runs, key=lambda run: run.uses_ecmp).routing
    if routing != "shortest":
        words += ["--routing", routing]
    words += _setting_options(settings)
    clocks = {run.result.environment.get("clock", "real") for run in runs}  # version 0.1.0 had no other
    if len(clocks) > 1:
        return None
    if first.traffic:
        words += ["--clock", *clocks]
    if first.environment.get("guest") and clocks == {"real"}:
        words += ["--kernel", "guest"]
    if not first.traffic:
        words.append("--no-traffic")
    return shlex.join(words)


def _enforce_of(run: PolicyRun) -> str | None:
    return split_label(run.label)[1]


def _shared_settings(runs: Sequence[PolicyRun]) -> Mapping[str, Any] | None:
    """Return the settings of the one command that made all runs, or None if there was none.

    A run whose label says how it is enforced may differ from the others in that alone.
    """
    reference = next((run for run in runs if not _enforce_of(run)), runs[0]).result
    for run in runs:
        expected = dict(reference.settings)
        if reference.traffic and _enforce_of(run):
            expected["enforce"] = _enforce_of(run)
        result = run.result
        if result.settings != expected or result.name != reference.name or result.traffic != reference.traffic:
            return None
    return reference.settings


def _setting_options(settings: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in settings.items():
        if value is None or value is False or name in _SETTINGS_WITHOUT_OPTION:
            continue
        words.append(f"--{name.replace('_', '-')}")
        if value is not True:
            words.append(str(value))
    return words
