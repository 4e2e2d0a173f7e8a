"""Tests that a policy keeps the rules that callers rely on."""

from fairmeter._conformance._checks import check_policy, run_checks
