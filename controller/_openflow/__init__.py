"""OpenFlow 1.3: sends changes to the switches, and reads their tables and counters. Importing it loads Ryu or os-ken.

From the bottom up:

- `_runtime` hides which of the two frameworks is in use, and `_green` lets native threads work beside Ryu's green ones;
- `_channel` turns messages and events into a blocking exchange that ends with a barrier;
- `_messages` encodes our rules and meters, and `_contents` parses them back;
- `_ledger` decides what a meter is really set to, since each modification refills its bucket;
- `_installer` applies an update stage by stage, and knows what the switches hold;
- `_datapath_cache` waits until packets follow the rules, which is later than the barrier.
"""

from fairmeter.controller._openflow import _runtime  # noqa: F401  (first, since Ryu patches what the others import)
