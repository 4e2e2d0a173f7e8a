"""The command that repeats a comparison or a run, worked out from its results."""

from __future__ import annotations

import json
import shlex

from fairmeter.report._comparison import Comparison, split_label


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
