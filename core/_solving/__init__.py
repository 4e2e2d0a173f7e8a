"""Runs a policy on a problem, with minimums, priorities and ECMP, and checks its answer."""
