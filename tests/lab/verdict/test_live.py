"""A run saves what its verdict went by, and its result, table and page say how each check went."""

from pathlib import Path

import pytest
from support import command

from fairmeter import Result
from fairmeter.lab import RecordedRun, judge
from fairmeter.report import write_report

SCENARIO = """
topology:
  links: [{from: a, to: b, capacity: 20}, {from: c, to: d, capacity: 5}]
  hosts: [{name: h1, switch: a, capacity: 10}, {name: h2, switch: b}]
flows:
  - {name: up, src: h1, dst: h2}
  - {name: down, src: h2, dst: h1, protocol: tcp}
  - {name: call, src: c, dst: d, demand: 1, minimum: 1}
  - {name: trickle, src: c, dst: d, demand: 0.3k}
events: [{at: 3, link_down: [c, d]}]
"""


@pytest.mark.virtual
def test_a_full_uplink_a_trickle_and_a_failed_link_are_not_the_machines_fault(tmp_path):
    Path(tmp_path, "mixed.yaml").write_text(SCENARIO)
    options = "--clock", "virtual", "--duration", 4.5, "--out", "out", "--save-recording"
    done = command("run", "mixed.yaml", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    result, verdict = Result.load(tmp_path / "out"), judge(RecordedRun.load(tmp_path / "out"))
    assert result["down"].error > -0.02  # its ACKs share h1's link with a flood, which must not starve them
    assert (result.valid, result.checks) == (verdict.valid, verdict.checks)
    assert [check.name for check in result.checks if check.status != "passed"] == ["packet accounting"]
    assert "Checks passed: streams, " in done.stdout
    assert "Check not made: packet accounting (from 2.8 to " in done.stdout
    page = write_report(tmp_path / "out").read_text(encoding="utf-8")
    assert "<dt>packet accounting</dt><dd><b>not made</b>" in page and "<dt>senders</dt><dd>passed</dd>" in page
