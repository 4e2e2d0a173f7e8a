"""The `alpha-fair` policy: α-fair rates, on fixed paths or over every routing.

`_solver` maximises the utility, and returns link prices with the rates; for many flows on any paths it calls
`_cutting_planes`. `_policy` has the options, and presents those prices as evidence. `_check` verifies the optimality
conditions from the rates and prices alone, and shares no code with the solver.
"""

from fairmeter.plugins.alpha_fair._policy import AlphaFair

__all__ = ["AlphaFair"]
