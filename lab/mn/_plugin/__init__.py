"""fairmeter inside Mininet's `mn` command: thin shells over `fairmeter.lab.attach`."""

from pathlib import Path

PLUGIN_FILE = Path(__file__).absolute().parent.parent / "custom.py"
