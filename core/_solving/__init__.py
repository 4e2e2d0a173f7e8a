"""Runs a policy on a problem, with minimums, priorities and ECMP, and checks its answer."""

from fairmeter._solving._solve import admit_problem, allocate, call_policy, refused_fields, solve, solve_round
