"""Drift detection: finds what others do to the switches between two reconciles.

Open vSwitch does not report a changed meter, so `DriftDetector` polls. It never repairs anything. It leaves the
installers knowing what is really on the switches, and the next reconcile sends the difference as it would any other.

`_wiring` checks, in the same poll, that the ports and cables are as the fabric says.

Where Open vSwitch runs on this machine, the same poll learns what OpenFlow cannot tell:

- `_bridges`: VLAN settings and fail modes; it also keeps the bridges' MAC tables true;
- `_paths` and `_tracing`: the paths that someone else's forwarding gives the flows.
"""
