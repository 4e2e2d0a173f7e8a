"""The built-in policies, one module or subpackage each. Get one by name with `fairmeter.make_allocator`.

A policy has three parts: the `Allocator` with its options, a solver, and evidence that the answer is right. The
evidence's checker shares no code with the solver. Policies use only the public names of `fairmeter`, as a user's own
policy would. The private modules here hold what several of them need: HiGHS, paths as arrays, shortest-path search,
progress reports, warnings about pins, and the fill times that the max-min checkers compare.
"""

__all__: list[str] = []
