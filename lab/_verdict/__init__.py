"""The verdict: whether the policy or the emulator made a run's figures.

A shortfall is a finding if meters, queues, failed or lossy links, or TCP account for it. It is a problem, and the run
is not valid, if a sender fell short, if packets vanished anywhere else, or if the machine was at its limit.

`judge` is a pure function of a `RecordedRun`. It reads nothing of the machine that it runs on.

- `_recorded_run` defines that input, and saves and loads it. `_measurement/_for_verdict` makes one from a run.
- `_period` works out the rates of one period. The periods cover all of the run after its warm-up: each phase's steady
  window, and the changes between them.
- `_traffic_checks` and `_machine_checks` look at one period, and `_run_checks` and `_stalls` at the whole run. A check
  yields an `Outcome` (`_outcome`) for each thing that it looked at, and none if it does not apply.
- `_judge` has the table of checks, and sums up their outcomes. `_notes` says what else limits the figures.

The bounds that depend on the kind of machine are in `_machine_model`. To add a check, write such a function and give
it a row in `CHECKS`. To add a counter, give `Recording` a field with a default, so that older recordings still load.
"""
