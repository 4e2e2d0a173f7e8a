"""fairmeter as a plugin of Mininet: under `mn --custom`, or round `mn` or an unchanged script in a private lab.

The plugin only decides when to make an `Enforcer`, and passes the user's commands on to it.

- `_options` parses the options of `fairmeter mn`, the keys of `--controller fairmeter` and `KEY=VALUE` words.
- `_session` runs one `fairmeter mn` command on a kernel that suits it, and holds what its networks share.
- `_launch` runs the real `mn` or the script inside the lab, and fills in `mn`'s name-to-class tables.
- `_net` subclasses `Mininet` and `OVSSwitch`. Its `ManagedNetwork` takes a network from start to stop.
- `_controllers` subclasses `Controller`, and starts the user's own for `--app`.
- `_prompt` subclasses `CLI`, and has `--test fairmeter`.
- `_topos` subclasses `Topo`.
- `_patches` has every change to Mininet's own modules and classes, each with its reason.

Nothing is inferred from the text of shell commands or scripts. The network is read again after each command at the
prompt and before each test, and the need of a guest kernel shows when a link is given a delay.
"""

from pathlib import Path

PLUGIN_FILE = Path(__file__).absolute().parent.parent / "custom.py"
