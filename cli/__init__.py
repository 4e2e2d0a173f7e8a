"""The `fairmeter` command."""

from fairmeter.cli._main import main

__all__ = ["main"]
