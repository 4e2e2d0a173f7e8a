"""Max-min fairness over every possible routing (Rétvári, Bíró and Cinkler), and the throughput polytope."""

from fairmeter.plugins.maxmin_multipath._policy import MultipathMaxMin
from fairmeter.plugins.maxmin_multipath._polytope import Polytope, throughput_polytope

__all__ = ["MultipathMaxMin", "Polytope", "throughput_polytope"]
