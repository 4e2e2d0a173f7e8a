"""A folder of results: one run, or a folder for each policy with an index that also records failures."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

from pydantic import BaseModel, ValidationError

from fairmeter._enforcement import Enforce
from fairmeter._errors import InputError
from fairmeter._files import write_file
from fairmeter._results import RESULT_FILE, Result, Summary, summarize

INDEX_FILE = "comparison.json"


class _Index(BaseModel):
    format: Literal[1] = 1
    policies: dict[str, str | None]


@dataclass(frozen=True)
class Run:
    """One policy's result, under the name that the report shows."""

    label: str
    result: Result

    @cached_property
    def summary(self) -> Summary:
        """Its five figures."""
        return summarize(self.result)

    @property
    def status(self) -> str:
        """`valid`, `NOT VALID`, `INTERRUPTED`, both of those, or `not measured`."""
        if not self.result.valid:
            return "INTERRUPTED, NOT VALID" if self.result.partial else "NOT VALID"
        return "INTERRUPTED" if self.result.partial else "valid" if self.result.traffic else "not measured"

    @property
    def sound(self) -> bool:
        """Whether its figures may be used."""
        return self.result.valid and not self.result.partial


@dataclass(frozen=True)
class Comparison:
    """The runs in a folder, why each other policy has none, and what a reader should know about the whole."""

    folder: Path
    runs: tuple[Run, ...]
    failures: Mapping[str, str]
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, folder: Path) -> Comparison:
        """Read a folder. Among several results, one that cannot be read becomes a failure."""
        if os.path.isfile(folder):
            result = Result.load(folder)
            return cls(folder.parent, (Run(result.policy, result),), {})
        if not os.path.isdir(folder):
            raise InputError(f"{folder}: no such folder")
        if not os.access(folder, os.R_OK | os.X_OK):
            raise InputError(f"cannot read {folder}: Permission denied")
        found = sorted(path.parent.name for path in folder.glob(f"*/{RESULT_FILE}"))
        if (folder / INDEX_FILE).exists():
            index = _read_index(folder / INDEX_FILE)
        elif (folder / RESULT_FILE).is_file():
            return cls.load(folder / RESULT_FILE)
        elif not (index := dict.fromkeys(found)):
            raise InputError(f"{folder}: no {RESULT_FILE} here or one folder down; give what run or compare wrote")
        runs, failures = [], {}
        for label, failure in index.items():
            try:
                runs.append(Run(label, Result.load(folder / folder_name(label, found) / RESULT_FILE)))
            except InputError as error:
                failures[label] = failure or str(error)
        if not runs and not any(index.values()):
            raise InputError(next(iter(failures.values()), f"{folder / INDEX_FILE}: it lists no policy"))
        listed = {folder_name(label, found) for label in index}
        strays = [f"{name}/ is left out, since {INDEX_FILE} does not list it" for name in found if name not in listed]
        return cls(folder, tuple(runs), failures, (*_mismatches(runs), *strays))

    @property
    def sound(self) -> bool:
        """Whether every policy has a result that may be used."""
        return not self.failures and all(run.sound for run in self.runs)


def split_label(label: str) -> tuple[str, str | None]:
    """The policy of a label such as `maxmin+meter`, and how it is enforced if the label says so."""
    policy, plus, enforce = label.rpartition("+")
    return (policy, enforce) if plus and enforce in get_args(Enforce) else (label, None)


def folder_name(policy: str, existing: Iterable[str] = ()) -> str:
    """The name of a policy's folder. It never leads out of the comparison's own."""
    return policy if policy in existing else re.sub(r"[^\w.-]|^\.", "_", policy)


def write_index(folder: Path, failures: Mapping[str, str | None]) -> None:
    """Record the policies in order, each with why it has no result, or None if it has one."""
    write_file(folder / INDEX_FILE, _Index(policies=dict(failures)).model_dump_json(indent=2) + "\n")


def _read_index(path: Path) -> dict[str, str | None]:
    try:
        return _Index.model_validate_json(path.read_bytes()).policies
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValidationError as error:
        if error.errors()[0]["loc"] == ("format",):
            raise InputError(f"{path}: its format is that of a newer fairmeter; upgrade to read it") from None
        raise InputError(f"{path}: not an index of policies: {error.errors()[0]['msg']}") from None


def _mismatches(runs: list[Run]) -> list[str]:
    """What makes runs unfit to be set side by side."""
    conditions = [
        {
            **{key: run.result.scenario.get(key) for key in ("topology", "flows", "events")},
            "scale": run.result.scale,
            "headroom": run.result.headroom,
            "having traffic": run.result.traffic,
        }
        for run in runs
    ]
    return [
        f"{run.label} is not comparable with {runs[0].label}: they differ in {', '.join(differences)}"
        for run, own in zip(runs, conditions, strict=True)
        if (differences := [key for key, value in own.items() if value != conditions[0][key]])
    ]


def repeat_command(comparison: Comparison) -> str | None:
    """A shell command, or None if no one command gives these results."""
    if not comparison.runs:
        return None
    first = comparison.runs[0].result
    # A run whose label says how it is enforced may differ from the others in that.
    labelled = {run.label: run.result for run in comparison.runs if split_label(run.label)[1]}
    plain = [run.result for run in comparison.runs if run.label not in labelled]
    settings = (plain[0] if plain else first).settings
    for run in comparison.runs:
        wanted = {**settings, "enforce": split_label(run.label)[1]} if run.label in labelled and settings else settings
        if (run.result.name, run.result.settings, run.result.traffic) != (first.name, wanted, first.traffic):
            return None
    results = {run.label if run.label in labelled else run.result.policy: run.result for run in comparison.runs}
    if len(results) < len(comparison.runs):
        return None
    labels = [*results, *comparison.failures]
    alone = len(labels) == 1 and first.traffic and not labelled
    words = ["fairmeter", "run" if alone else "compare", first.name]
    for label in labels:
        words += ["--policy", label]
        policy = split_label(label)[0]
        for key, value in results.get(label, first).scenario.get("options", {}).get(policy, {}).items():
            words += ["-o", f"{'' if alone else f'{policy}.'}{key}={json.dumps(value)}"]
    if any(run.result.scenario.get("routing") == "ecmp" for run in comparison.runs):
        words += ["--routing", "ecmp"]
    for name, value in settings.items():
        if value is not None and value is not False and name != "forwarding":  # a run has only its own
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    if first.environment.get("guest"):
        words += ["--kernel", "guest"]
    return shlex.join(words if first.traffic else [*words, "--no-traffic"])
