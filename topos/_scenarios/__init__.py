"""Turn a scenario file, a topology file or a name into a `Scenario`.

`_load` finds out which of those an argument is, and `_sources` reads or generates a topology. `_build` then checks the
document from end to end and assembles the scenario, with the flows from `_flows`. A topology alone is built as an empty
document around it, so every kind of input gets the same defaults and the same checks.
"""
