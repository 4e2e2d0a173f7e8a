"""fairmeter inside Mininet's `mn` command: thin shells over `fairmeter.lab.attach`."""

__all__: list[str] = []
