"""Runs a policy on a problem, with minimums, priorities and ECMP, and checks its answer."""

from fairmeter._solving._solve import admitted, allocate, checked, refused_fields, solve, solve_round
