"""Measurement: records a run while its traffic flows, and afterwards works out its figures.

While the traffic flows:

- `_recorder` polls the counters of meters, qdiscs and CPUs into a `Recording` (`_recording`), times packets, and at
  the end gathers the receivers' reports.
- `_history` keeps what was in force when: phases, allocations and send rates.

Afterwards, from those `RunRecord` alone:

- `_figures` gives each flow's rates over a window, and `_delay_and_loss` a flow's delay, jitter and loss.
- `_whole_run` gives each flow's and link's means over all of the run, and `_guarantees` whether minimums were met.
- `_transfers` gives flow completion times.
- `_for_verdict` gathers what the package `_verdict` judges the run by.
- `_result` finds each phase's steady window, and puts the `Result` together.

Times are seconds since the start of traffic, and rates are Mbit/s on the wire.
"""
