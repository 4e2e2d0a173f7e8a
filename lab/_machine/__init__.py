"""The machine that a lab runs on.

- `_kernels` finds what the machine lacks, and chooses between its own kernel and a guest. A capability is tested by
  trying it in throwaway namespaces, never inferred from a version.
- `_sandbox` makes a lab's private namespaces, and `_ovs` starts Open vSwitch in them.
- `_private_command` runs any command in such a lab, for `fairmeter mn`.
- `_calibration` measures how many packets the switches can forward, and caches the figure.
- `_environment` reads the machine's versions and load, for results and their verdicts.
- `_doctor` gathers all the checks for `fairmeter doctor`.
"""
