"""The `fairmeter` command.

Each subcommand is a module, which `_main` imports only when it runs, so that `--help` and `allocate` start quickly. A
subcommand parses its options, calls the library and prints. `_main` turns errors into messages and exit statuses, and
`_signals` lets a stopped command save what it has.
"""

from fairmeter.cli._main import main

__all__ = ["main"]
