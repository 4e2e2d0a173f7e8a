"""Whether real and virtual time agree, on eight scenarios that both can run. Needs root and a quiet machine.

Usage: python benchmarks/clocks.py

Each runs for its default duration, unscaled and with the built-in source. Real time is on the host's kernel, or in a
guest if the scenario needs netem and the host has none. A row shows the flow whose rates lie furthest apart, and that
whose median delays do. They agree if every flow's rate is within 1%, and its delay within 1 ms or 5%.
"""

from __future__ import annotations

import sys
from pathlib import Path

from fairmeter import Scenario

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from clock_agreement import gaps, run_on, scenarios


def compare(title: str, scenario: Scenario) -> bool:
    """Run a scenario on both clocks, print its row, and return whether they agree."""
    real, virtual = run_on("real", scenario), run_on("virtual", scenario)
    found = gaps(real, virtual)
    rate_share = max(gap.rate_share for gap in found)
    real_delay, virtual_delay = max(found, key=lambda gap: gap.delay_share).delays
    is_valid = real.valid and virtual.valid
    agrees = all(gap.agrees for gap in found)
    print(
        f"{title:26}{len(found):5}{rate_share:10.2%}{real_delay:10.2f}{virtual_delay:12.2f}  "
        f"{'yes' if is_valid else 'NO':7}{'yes' if agrees else 'NO'}",
        *real.problems,
        *virtual.problems,
        sep="\n  ",
        flush=True,
    )
    return is_valid and agrees


if __name__ == "__main__":
    print(f"{'scenario':26}flows  rate gap  real, ms virtual, ms  valid  agree")
    outcomes = [compare(title, scenario) for title, scenario in scenarios().items()]
    raise SystemExit(not all(outcomes))
