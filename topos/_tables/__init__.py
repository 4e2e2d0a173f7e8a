"""Reads links and flows from tables: delimited text and workbooks."""

from fairmeter.topos._tables._cdf import read_cdf
from fairmeter.topos._tables._flows import read_traffic
from fairmeter.topos._tables._links import read_edge_list

__all__ = ["read_cdf", "read_edge_list", "read_traffic"]
