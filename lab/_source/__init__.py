"""The process of the built-in traffic source, which `_traffic/_builtin.py` starts and calls by RPC.

One process holds real sockets in the hosts' network namespaces, for both ends of every stream. `_generator` has its
loop, UDP and transfers, and `_tcp` its TCP connections. The package imports little, so that the process starts quickly.
"""
