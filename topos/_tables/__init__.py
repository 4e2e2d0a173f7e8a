"""Reads links and flows from tables."""

from fairmeter.topos._tables._links_and_flows import read_edge_list, read_traffic

__all__ = ["read_edge_list", "read_traffic"]
