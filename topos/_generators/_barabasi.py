"""Scale-free random networks, as in the evaluation of GMA (Giuliari et al., section 5.1)."""

from __future__ import annotations

from fairmeter._errors import InputError
from fairmeter._network import Link, Network

_LEVELS = 10
_STEP = 40.0  # Mbit/s


def barabasi_albert(switches: int, attachment: int, seed: int = 0) -> Network:
    """A Barabási-Albert network of `s1`, `s2`, …, in which each new switch links to `attachment` earlier ones.

    Capacities follow degree gravity: the range of the products of the links' end degrees is cut into ten
    equal parts, which get 40, 80, …, 400 Mbit/s.
    """
    if not 1 <= attachment < switches:
        raise InputError(
            f"Barabási-Albert network: the attachment must be at least 1 and less than the {switches} switches, "
            f"not {attachment}"
        )
    from networkx import barabasi_albert_graph  # slow to import, and most commands do without it

    graph = barabasi_albert_graph(switches, attachment, seed)
    degrees = dict(graph.degree)
    gravity = {(a, b): degrees[a] * degrees[b] for a, b in graph.edges}
    least = min(gravity.values())
    span = max(1, max(gravity.values()) - least)
    names = tuple(f"s{number + 1}" for number in range(switches))
    links = (
        Link(names[a], names[b], _STEP * min(_LEVELS, 1 + _LEVELS * (pull - least) // span))
        for (a, b), pull in gravity.items()
    )
    return Network(tuple(links), switches=names)
