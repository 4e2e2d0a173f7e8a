"""The `reroute` policy: the least congestion, by greedy, concurrent rerouting.

Each flow is an agent that sees only the links' loads and its own paths. A link's cost grows exponentially with its
load, and in each round agents move traffic to their cheapest path.

- `_agents` has the agents, their splits over paths, and the billboard of link costs that they read.
- `_rounds` has the four kinds of round, and the state that is carried from one round to the next.
- `_bound` finds lower bounds on the congestion. They decide when to stop, and no path or rate comes from them.
- `_merging` makes the splits fit for switches: few paths, and no tiny ones.
- `_policy` has the options and runs the rounds.
- `_evidence` presents the bound and verifies it, with no code of the other modules.

Reference: Awerbuch and Khandekar, *Greedy Distributed Optimization of Multi-Commodity Flows*.
"""

from fairmeter.plugins.reroute._policy import Reroute

__all__ = ["Reroute"]
