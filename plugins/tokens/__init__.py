"""The token game on fixed paths (Byers and Raz), whose equilibrium is proportionally fair."""

from fairmeter.plugins.tokens._policy import Tokens

__all__ = ["Tokens"]
