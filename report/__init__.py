"""Allocations and results, presented for people."""

from fairmeter.report._write import write_report

__all__ = ["write_report"]
