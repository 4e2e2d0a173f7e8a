"""Counters in; figures and a verdict out."""
