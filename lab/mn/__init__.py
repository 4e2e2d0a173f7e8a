"""Support for Mininet: its topologies, attaching to a network that the user built, and the plugin for `mn`."""

__all__: list[str] = []
