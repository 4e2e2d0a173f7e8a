"""The process of the built-in traffic source, which `_traffic/_builtin.py` starts and calls by RPC.

One process holds real sockets in the hosts' network namespaces, for both ends of every stream. `_generator` has its
threads, UDP and transfers, `_tcp` its TCP connections, and `_datagrams` the system calls for UDP. The package imports
little, so that the process starts quickly.
"""
