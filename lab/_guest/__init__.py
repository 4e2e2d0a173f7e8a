"""Runs a command in a guest kernel, User-mode Linux, as if it ran here.

    the caller -> _relay.py -> the kernel -> _init.py -> the command

`guest_command` starts the relay, which boots the kernel and stands in for the command on the host. `_init` is the
guest's first process. One serial line joins the two, and `_serial` multiplexes the command's streams, signals and exit
status over it. `_image` has what the rest of the lab asks about guests, from outside one or inside.

In virtual time there is no serial line: `_virtual_time` holds the clock between calls, and watches that it advances.

One kernel serves real and virtual time. `_cache` finds it, and on first need has `_build` make it from the
distribution's source, with the options and edits in `_recipe`.

Starting a process is slow in the guest, so this package imports little.
"""
