"""Support for Mininet, in three parts that each build on the one before.

- `_topologies` reads Mininet's descriptions of a network: its shapes, `--custom` files and MiniEdit's files.
- `_enforcer` has `attach`, which enforces a policy on a running network that the user built. `_network` reads and
  prepares that network. `_measure` sends traffic through it, and `_senders` makes that match the user's flows.
- `_plugin` attaches on the user's behalf, under `mn` or round an unchanged script. `custom.py` loads it.
"""

__all__: list[str] = []
