"""Enforcement on a Mininet network that someone else built."""
