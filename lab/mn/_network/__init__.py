"""A Mininet network that the user built: reading it, and preparing its switches, hosts and links.

Mininet's objects know only what went through them, so the kernel and Open vSwitch's database are read too.

    _network    reads it all into a `NetworkState`, and has the cheap `fingerprint` that says when to read again
    _database   Open vSwitch's tables
    _hosts      the hosts' addresses and routes
    _limits     the user's own qdiscs and QoS records, which become the links' limits
    _switches   points the bridges at our controller, or only borrows them
    _attached   the network while we are attached: its testbed, and the shaping of the hosts' interfaces
"""
