"""Alpha-fair rates, on fixed paths or over every routing, with link prices as their evidence."""

from fairmeter.plugins.alpha_fair._policy import AlphaFair

__all__ = ["AlphaFair"]
