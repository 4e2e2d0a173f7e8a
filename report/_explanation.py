"""Why each flow got its rate, and whether the policy's evidence holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fairmeter._errors import AllocationError
from fairmeter._problems import Allocation, Evidence

_FAULTS_SHOWN = 20


@dataclass(frozen=True)
class Explanation:
    """A reason for each flow, by name, and what the checker found. `faults` is None if there is no checker."""

    reasons: Mapping[str, str]
    faults: list[str] | None

    @classmethod
    def of(cls, allocation: Allocation) -> Explanation:
        """Ask the evidence for its reasons, and run its check."""
        has_check = type(allocation.evidence).check is not Evidence.check
        try:
            reasons = {name: allocation.explain(name) for name in allocation.problem.index}
            return cls(reasons, list(allocation.evidence.check(allocation)) if has_check else None)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise AllocationError(f"policy {allocation.policy} failed to explain itself: {cause}") from error

    def outcome(self) -> dict[str, Any]:
        """The outcome of the check, for JSON."""
        return {"holds": None if self.faults is None else not self.faults, "faults": self.faults or []}

    def text(self) -> str:
        """A line for each flow, then the outcome of the check."""
        lines = [*(f"{name}: {reason}" for name, reason in self.reasons.items()), ""]
        if self.faults is None:
            lines.append("Evidence: this policy gives none to check.")
        elif not self.faults:
            lines.append("Evidence: checked independently, and it holds.")
        else:
            lines.append("Evidence: checked independently, and it DOES NOT HOLD.")
            lines += [f"  {fault}" for fault in self.faults[:_FAULTS_SHOWN]]
            if len(self.faults) > _FAULTS_SHOWN:
                lines.append(f"  and {len(self.faults) - _FAULTS_SHOWN} more, which --json lists")
        return "\n".join(line if line.isprintable() else repr(line) for line in lines)
