"""The standalone controller: a configuration file, a store and an HTTP API around the OpenFlow process.

The engine enforces whatever intent it was last given, and keeps nothing on disk. This package decides that intent,
from two sources: the configuration file (`_config`), and what was written through the API (`_store`).

A write is a transaction (`_service`):

1. `_api` checks the request, and `_schema` its body.
2. `_desired` builds the whole desired state anew. It runs the policy and the compiler without any switch, and
   `_overlaps` refuses matches that clash.
3. The supervisor hands the intent to the OpenFlow process, and waits for the connected switches. If one has not
   confirmed, the write is stored all the same, and answered with 202.
4. `_store` writes the state to disk. If this step or the one before fails, the old intent is enforced again.

Reads take no lock. `_views` answers them from the last desired state and the engine's last status, and `_counters`
from the rates that `controller._monitor` measures. `_dashboard` serves the live page, for the lab's commands too.
`_run` puts the parts together, and handles signals and systemd.

`_http` serves the API and closes idle clients, and `_log` keeps the log readable. `_token` reads and makes tokens, and
`_access` finds a running controller for other commands.
"""

__all__: list[str] = []
