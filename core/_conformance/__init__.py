"""Tests that a policy keeps the rules that callers rely on."""
