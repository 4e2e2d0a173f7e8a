"""Allocations and results, presented for people."""
