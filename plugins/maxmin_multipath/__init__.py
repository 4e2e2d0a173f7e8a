"""Max-min fairness over every possible routing (Rétvári, Bíró and Cinkler), and the throughput polytope.

Any link prices give an inequality that every routing obeys. `_filling` fills progressively over the inequalities that
it knows, and asks a linear program whether the rates can be routed; if not, the program's duals give another
inequality. There are two such programs, and `details.method` says which ran:

- `_detour_program` has rows for links and hardly any for flows, and chooses among the paths in `_candidates`. It first
  has `_cuts` search for overloaded cuts, which is cheaper still. It takes all but the smallest problems.
- `_path_program` has a row for each flow. It is precise over a wide range, so it takes over if the other fails. It also
  tidies the paths, as far as the problem's size allows.

Both price paths through `_allowed_paths`. `_check` verifies every answer without any of this code, and `_evidence`
reports and explains it. `_polytope` lists all the inequalities, for a few flows.
"""

from fairmeter.plugins.maxmin_multipath._policy import MultipathMaxMin
from fairmeter.plugins.maxmin_multipath._polytope import Polytope, throughput_polytope

__all__ = ["MultipathMaxMin", "Polytope", "throughput_polytope"]
