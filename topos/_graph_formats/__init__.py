"""Readers of graph files, one module a format. Each takes a path and returns a `Topology`."""
