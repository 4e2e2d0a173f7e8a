"""The `tokens` policy: Byers and Raz's token game on fixed paths, whose equilibrium is proportionally fair.

`_solver` plays the game's rounds, or finds the equilibrium's prices by Newton's method and plays one round at them.
Either way the answer is a round, so its rates are feasible. `_policy` has the options and carries a game over changes
of the problem. `_evidence` presents the placement of the tokens, and `_check` verifies it with no code of the solver.
"""

from fairmeter.plugins.tokens._policy import Tokens

__all__ = ["Tokens"]
