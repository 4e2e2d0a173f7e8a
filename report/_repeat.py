"""The command that repeats a comparison or a run, worked out from its results."""

from __future__ import annotations

import json
import shlex

from fairmeter.report._comparison import Comparison


def repeat_command(comparison: Comparison) -> str | None:
    """A shell command, or None if no one command gives these results."""
    if not comparison.runs:
        return None
    results = [run.result for run in comparison.runs]
    first = results[0]
    if any((each.name, each.settings, each.traffic) != (first.name, first.settings, first.traffic) for each in results):
        return None
    options = {each.policy: each.scenario.get("options", {}).get(each.policy, {}) for each in results}
    if len(options) < len(results):
        return None
    policies = [*options, *comparison.failures]
    alone = len(policies) == 1 and first.traffic
    words = ["fairmeter", "run" if alone else "compare", first.name]
    for policy in policies:
        words += ["--policy", policy]
        for key, value in options.get(policy, first.scenario.get("options", {}).get(policy, {})).items():
            words += ["-o", f"{'' if alone else f'{policy}.'}{key}={json.dumps(value)}"]
    for name, value in first.settings.items():
        if value is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return shlex.join(words if first.traffic else [*words, "--no-traffic"])
