"""Taps on the switches' ports, which see packets whatever source sends them.

`_ring` reads packets from the kernel in bulk, through a filtered packet socket with a shared-memory ring. On that,
`_transit` times every packet of the flows through the network, and `_capture` writes pcap files for the user.
"""
