"""A running Mininet network, built by us or by the user.

`Wiring` maps the parts of a `Network` to Mininet's objects. `Testbed` prepares the hosts, takes links down and up, and
states as plain data how the switches' ports should be shaped; the controller does the shaping. `build_testbed` makes
the network of a run.
"""
