"""Enforcement on a Mininet network that someone else built."""

__all__: list[str] = []
