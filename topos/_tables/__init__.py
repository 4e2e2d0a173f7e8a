"""Reads links and flows from tables: delimited text and workbooks."""

from fairmeter.topos._tables._cdf import read_cdf
from fairmeter.topos._tables._lists import read_edge_list
from fairmeter.topos._tables._traffic import read_traffic

__all__ = ["read_cdf", "read_edge_list", "read_traffic"]
