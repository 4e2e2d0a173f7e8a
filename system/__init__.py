"""The operating system and the outside programs that fairmeter runs.

Each program has one wrapper, and nothing runs through a shell:

- `ovs`: `ovs-vsctl`, `ovs-ofctl`, `ovs-dpctl`, and the sockets of `ovs-vswitchd`
- `ovs_sockets`: Open vSwitch's database and control sockets, without a process for each call
- `tc`: traffic control, whose changes `netlink` reports
- `ip`: `ip` and `ethtool`
- `ports`: the kernel's lists of sockets
- `programs`: what the wrappers share, and any other command

`rpc` makes method calls between fairmeter's own processes, `watchdog` notices one that hangs, and `worker` gives
calls a deadline in one that can be killed. `garbage` tunes the garbage collector of a process that runs for long, and
`user_cache` finds the folder for what is kept between runs. This package knows nothing of flows or policies.
"""
